// Keeps other sites from using the admin routes through an operator's browser, which would send the
// operator's cookie along. It does not rely on the app's CORS settings.

import type { IncomingHttpHeaders } from 'node:http';
import { type CanActivate, type ExecutionContext, ForbiddenException } from '@nestjs/common';

function isFromAnotherOrigin(headers: IncomingHttpHeaders): boolean {
  const { origin, host, 'sec-fetch-site': site, 'x-forwarded-host': forwarded } = headers;
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  // Browsers send that header only to HTTPS and to localhost. Other clients send neither.
  if (origin === undefined) return false;
  const own = [
    host,
    String(forwarded ?? '')
      .split(',')[0]
      ?.trim(),
  ];
  return !URL.canParse(origin) || !own.includes(new URL(origin).host);
}

export class SameOriginGuard implements CanActivate {
  canActivate(context: ExecutionContext): true {
    const { headers } = context.switchToHttp().getRequest<{ headers: IncomingHttpHeaders }>();
    // A page that knows the token borrows nothing from the browser.
    const hasOnlyToken = /^bearer /i.test(headers.authorization ?? '') && !headers.cookie;
    if (hasOnlyToken || !isFromAnotherOrigin(headers)) return true;
    throw new ForbiddenException(
      'A page of another origin may call the admin routes only with a bearer token, and no cookie. Behind a proxy, pass on the Host header.',
    );
  }
}
