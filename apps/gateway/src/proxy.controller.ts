import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { All, Controller, type RawBodyRequest, Req, Res, UseGuards } from '@nestjs/common';
import type { Request, Response } from 'express';
import { createProxyServer } from 'http-proxy-3';
import { TenantScoped } from 'nestjs-typeorm-tenancy';
import { ServiceDiscovery } from 'nestjs-typeorm-tenancy/discovery';
import { SignedInGuard } from './accounts/guards';

/** Only these paths are forwarded, so the services' other routes stay private. */
@Controller()
@UseGuards(SignedInGuard)
@TenantScoped()
export class ProxyController {
  private readonly proxy = createProxyServer({
    // It lets go of an idle connection before the service does, which is after five seconds.
    agent: new Agent({ keepAlive: true, timeout: 4_000 }),
    proxyTimeout: 30_000,
  });

  constructor(private readonly discovery: ServiceDiscovery) {}

  @All(['orders', 'products'])
  orders(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    return this.forward('orders', request, response);
  }

  @All('invoices')
  billing(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    return this.forward('billing', request, response);
  }

  private forward(service: string, request: RawBodyRequest<Request>, response: Response) {
    // The services trust the signature, and have no use for the user's credentials.
    delete request.headers.authorization;
    delete request.headers.cookie;
    return this.discovery.forward(service, request, response, (target) => {
      const buffer = request.readableEnded ? Readable.from(request.rawBody ?? []) : undefined;
      return new Promise((resolve, reject) => {
        response.once('close', resolve);
        this.proxy.web(request, response, { target, buffer }, reject);
      });
    });
  }
}
