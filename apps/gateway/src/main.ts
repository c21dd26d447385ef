import 'reflect-metadata';
import path from 'node:path';
import type { NextFunction, Request, Response } from 'express';
import { serve } from '../../common/src/serve';
import { FirstRun } from './admin/first-run';
import { AppModule } from './app.module';

function securityHeaders(_request: Request, response: Response, next: NextFunction): void {
  response.set({
    'content-security-policy': "default-src 'self'; img-src data:; frame-ancestors 'none'",
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
  });
  next();
}

/** The gateway holds the signing key, so it would take a signed tenant as authorized. */
function dropTenantHeaders(request: Request, _response: Response, next: NextFunction): void {
  delete request.headers['x-tenant-id'];
  delete request.headers['x-tenant-signature'];
  next();
}

void serve(AppModule, async (app) => {
  app.use(dropTenantHeaders, securityHeaders);
  app.useStaticAssets(path.join(__dirname, '..', 'public'));
  await app.init();
  await app.get(FirstRun).setUp();
});
