import { createHash, timingSafeEqual } from 'node:crypto';
import {
  type CanActivate,
  type ExecutionContext,
  Injectable,
  UnauthorizedException,
} from '@nestjs/common';
import type { Request } from 'express';
import { secret } from './env';

export const STATUS_HEADER = 'x-status-key';
/** The admin for whom the gateway calls. */
export const OPERATOR_HEADER = 'x-operator';

const digest = (text: string) => createHash('sha256').update(text).digest();

/** Admits only the gateway, which calls these routes for an admin. */
@Injectable()
export class ServiceKeyGuard implements CanActivate {
  private readonly key = digest(secret('STATUS_KEY'));

  canActivate(context: ExecutionContext): boolean {
    const given = context.switchToHttp().getRequest<Request>().get(STATUS_HEADER) ?? '';
    if (timingSafeEqual(digest(given), this.key)) return true;
    throw new UnauthorizedException();
  }
}
