import { Body, Controller, HttpCode, Post } from '@nestjs/common';
import { LogInDto } from './credentials.dto';
import { SessionsService } from './sessions.service';

@Controller()
export class SessionsController {
  constructor(private readonly sessions: SessionsService) {}

  @Post('login')
  @HttpCode(200)
  logIn(@Body() credentials: LogInDto) {
    return this.sessions.logIn(credentials);
  }
}
