import type { ModuleRef } from '@nestjs/core';
import type { TenancyError } from '../../errors';
import type { DeliveryOptions } from '../../queues/delivery-rules';

/** An event that could not be handled for its tenant, as `onParked` receives it. */
export interface ParkedMessage {
  /** Why it was not handled. Check its `code`. */
  readonly error: TenancyError;
  /** The topic, subject, channel or pattern that it was sent to. */
  readonly pattern: string;
  /** The event's payload. */
  readonly data: unknown;
  /** The tenancy headers as they arrived, unchecked, by lower-case name. */
  readonly headers: Readonly<Record<string, unknown>>;
  /** What `@Ctx()` gives: a `KafkaContext`, an `RmqContext` and so on. */
  readonly context: unknown;
}

/** Options of `TenancyMicroservicesModule.forRoot()`. */
export interface TenancyMicroservicesOptions extends DeliveryOptions {
  /**
   * The dead-letter hook, for events that cannot be handled. It runs with no tenant and has 10
   * seconds. If it fails, a transport with acknowledgements keeps the message. Default: none, so an
   * event is retried where possible. Otherwise Kafka and RabbitMQ keep it in `<topic or queue>.parked`,
   * and on other transports it is logged and dropped.
   */
  onParked?: (message: ParkedMessage, app: ModuleRef) => unknown;
}
