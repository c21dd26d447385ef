import { IsInt, Matches, Max, Min } from 'class-validator';

export class PlaceOrderDto {
  @Matches(/^[a-z0-9-]{1,32}$/)
  sku!: string;

  @IsInt()
  @Min(1)
  @Max(1_000)
  quantity: number = 1;
}
