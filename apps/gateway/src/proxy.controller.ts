import { All, Controller, type RawBodyRequest, Req, Res, UseGuards } from '@nestjs/common';
import type { Request, Response } from 'express';
import { TenantScoped } from 'nestjs-typeorm-tenancy';
import { SignedInGuard } from './accounts/guards';
import { ServiceProxy } from './service-proxy';

/** Only these paths are forwarded for members, so the services' other routes stay private. */
@Controller()
@UseGuards(SignedInGuard)
@TenantScoped()
export class ProxyController {
  constructor(private readonly proxy: ServiceProxy) {}

  @All(['orders', 'products'])
  orders(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    return this.proxy.forward('orders', request, response);
  }

  @All('invoices')
  billing(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    return this.proxy.forward('billing', request, response);
  }
}
