import { Module } from '@nestjs/common';
import { TypeOrmModule } from '@nestjs/typeorm';
import { SessionsController } from './sessions.controller';
import { SessionsService } from './sessions.service';
import { User } from './user.entity';
import { UsersService } from './users.service';

@Module({
  imports: [TypeOrmModule.forFeature([User], 'accounts')],
  controllers: [SessionsController],
  providers: [SessionsService, UsersService],
  exports: [SessionsService, UsersService],
})
export class AccountsModule {}
