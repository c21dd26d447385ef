import { Inject, Injectable } from '@nestjs/common';
import { ClientProxy } from '@nestjs/microservices';
import { OnOutbox } from 'nestjs-typeorm-tenancy/outbox';
import { timeout } from 'rxjs';
import { ORDER_PLACED, type OrderPlaced } from '../../../common/src/events';

export const EVENTS = Symbol('EVENTS');

/** Sends each order's event on to billing: as its tenant, and again if that fails or the process dies. */
@Injectable()
export class OrderAnnouncer {
  constructor(@Inject(EVENTS) private readonly events: ClientProxy) {}

  @OnOutbox(ORDER_PLACED)
  announce(event: OrderPlaced) {
    return this.events.emit(ORDER_PLACED, event).pipe(timeout(5_000));
  }
}
