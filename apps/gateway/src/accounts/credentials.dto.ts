import { ArrayMaxSize, ArrayNotEmpty, IsEmail, IsString, Length } from 'class-validator';

export class LogInDto {
  @IsEmail()
  email!: string;

  @Length(1, 200)
  password!: string;
}

export class NewUserDto {
  @IsEmail()
  email!: string;

  @Length(12, 200)
  password!: string;

  @ArrayNotEmpty()
  @ArrayMaxSize(100)
  @IsString({ each: true })
  tenantIds!: string[];
}
