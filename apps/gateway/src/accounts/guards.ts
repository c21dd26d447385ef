import { type CanActivate, type ExecutionContext, Injectable } from '@nestjs/common';
import type { Request } from 'express';
import { SessionsService, type SignedIn } from './sessions.service';

const requestOf = (context: ExecutionContext) =>
  context.switchToHttp().getRequest<Request & { user?: SignedIn }>();

@Injectable()
export class SignedInGuard implements CanActivate {
  constructor(private readonly sessions: SessionsService) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = requestOf(context);
    const [, token = ''] = /^Bearer (\S+)$/i.exec(request.get('authorization') ?? '') ?? [];
    request.user = await this.sessions.verify(token);
    return true;
  }
}

/** List it after `SignedInGuard`. */
@Injectable()
export class AdminGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    return requestOf(context).user?.role === 'admin';
  }
}
