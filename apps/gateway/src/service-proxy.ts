import { Agent } from 'node:http';
import { Readable } from 'node:stream';
import { Injectable, type RawBodyRequest } from '@nestjs/common';
import type { Request, Response } from 'express';
import { createProxyServer } from 'http-proxy-3';
import { ServiceDiscovery } from 'nestjs-typeorm-tenancy/discovery';

@Injectable()
export class ServiceProxy {
  private readonly proxy = createProxyServer({
    // It lets go of an idle connection before the service does, which is after five seconds.
    agent: new Agent({ keepAlive: true, timeout: 4_000 }),
    proxyTimeout: 30_000,
  });

  constructor(private readonly discovery: ServiceDiscovery) {}

  forward(service: string, request: RawBodyRequest<Request>, response: Response): Promise<void> {
    // The services trust the gateway, and have no use for the user's credentials.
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
