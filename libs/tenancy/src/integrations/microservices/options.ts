import type { ModuleRef } from '@nestjs/core';
import type { TenancyError } from '../../errors';
import type { DeliveryOptions } from '../delivery-rules';

/** An event that could not be handled for a tenant, and that the transport will not bring again. */
export interface ParkedMessage {
  /** Why; its `code` is the reason. */
  readonly error: TenancyError;
  /** The topic, subject, channel or pattern that it was sent to. */
  readonly pattern: string;
  readonly data: unknown;
  /** The tenant's headers as they came, unchecked, by lower-case name. */
  readonly headers: Readonly<Record<string, unknown>>;
  /** What `@Ctx()` gives: a `KafkaContext`, an `RmqContext` and so on. */
  readonly context: unknown;
}

export interface TenancyMicroservicesOptions extends DeliveryOptions {
  /**
   * The dead-letter hook. It runs with no tenant and has 10 seconds. If it fails, a transport that
   * acknowledges keeps the message. Without it, a message is kept for as long as it may still succeed.
   */
  onParked?: (message: ParkedMessage, app: ModuleRef) => unknown;
}
