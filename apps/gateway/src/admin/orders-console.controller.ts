import { All, Controller, Get, type RawBodyRequest, Req, Res, UseGuards } from '@nestjs/common';
import type { Request, Response } from 'express';
import { secret } from '../../../common/src/env';
import { OPERATOR_HEADER, STATUS_HEADER } from '../../../common/src/service-key.guard';
import { AdminGuard, SignedInGuard } from '../accounts/guards';
import type { SignedIn } from '../accounts/sessions.service';
import { ServiceProxy } from '../service-proxy';

/** Passes on the console of orders. Only the service that has the tables can measure and move them. */
@Controller('admin/orders')
export class OrdersConsoleController {
  private readonly statusKey = secret('STATUS_KEY');

  constructor(private readonly proxy: ServiceProxy) {}

  /** The page holds no data. It goes without the key, so no other route would answer. */
  @Get(['console', 'console/:file'])
  page(@Req() request: RawBodyRequest<Request>, @Res() response: Response) {
    delete request.headers[STATUS_HEADER];
    return this.proxy.forward('orders', request, response);
  }

  @All('*path')
  @UseGuards(SignedInGuard, AdminGuard)
  api(@Req() request: RawBodyRequest<Request> & { user: SignedIn }, @Res() response: Response) {
    request.headers[STATUS_HEADER] = this.statusKey;
    request.headers[OPERATOR_HEADER] = encodeURIComponent(request.user.email);
    // The bearer token has shown that no other site sent this.
    delete request.headers.origin;
    return this.proxy.forward('orders', request, response);
  }
}
