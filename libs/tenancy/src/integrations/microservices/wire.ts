// Reads the tenancy headers and the audience from each transport's messages, and maps errors to
// gRPC statuses.

import { MqttContext } from '@nestjs/microservices';
import { type CarriedHeaders, isCarried } from '../../context/carrier';
import type { TenancyError } from '../../errors';
import { TRACE_HEADERS } from '../../queues/trace';

const GRPC_UNKNOWN = 2;
const GRPC_INTERNAL = 13;
const GRPC_STATUS: Record<number, number> = { 400: 3, 403: 7, 404: 5, 409: 6, 503: 14 };

/** MQTT 3 has no headers, so they travel in this field of Nest's packet, beside `data`. */
export const ENVELOPE_FIELD = 'tenancy';

/** The methods used of Nest's `@Ctx()` objects, such as `KafkaContext`. Each is for one message. */
export interface MessageContext {
  getMetadata(): unknown;
  getPattern?(): string;
  getTopic?(): string;
  getSubject?(): string;
  getChannel?(): string;
}

export interface GrpcCall {
  metadata: { toJSON(): Record<string, unknown[]> };
  getPath(): string;
  emit(...args: unknown[]): boolean;
  once(event: string, listener: () => void): unknown;
}

/** Protected on both `ClientProxy` and `Server`. */
interface PatternNormalizer {
  normalizePattern(pattern: unknown): string;
}

/** A pattern as text, the same for sender and receiver whatever the order of an object's keys. */
export function audienceOf(pattern: unknown, side: object): string {
  const isJson = typeof pattern === 'string' && pattern.startsWith('{');
  return (side as PatternNormalizer).normalizePattern((isJson && parseJson(pattern)) || pattern);
}

/** Where a message was sent, which under a wildcard is not its handler's pattern. */
export function destinationOf(context: MessageContext): string {
  return (
    context.getPattern?.() ??
    context.getTopic?.() ??
    context.getSubject?.() ??
    context.getChannel?.() ??
    ''
  );
}

export function headersOfMessage(context: MessageContext): CarriedHeaders {
  const headers = pickCarried(context.getMetadata());
  if (!(context instanceof MqttContext) || Object.keys(headers).length > 0) return headers;
  const { payload } = context.getPacket() as { payload: Buffer };
  const packet = payload.includes(`"${ENVELOPE_FIELD}"`) && parseJson(payload.toString());
  // A payload with no pattern is not a Nest packet, so all of it is the handler's data.
  return packet && packet.pattern !== undefined ? pickCarried(packet[ENVELOPE_FIELD]) : headers;
}

export function headersOfCall(call: GrpcCall): CarriedHeaders {
  return pickCarried(call.metadata.toJSON());
}

/** Clients retry on `UNAVAILABLE`, so a call that may have taken effect gets `UNKNOWN`. */
export function grpcStatusOf(error: TenancyError): { code: number; message: string } {
  const code = error.outcomeUnknown ? GRPC_UNKNOWN : GRPC_STATUS[error.getStatus()];
  return { code: code ?? GRPC_INTERNAL, message: error.message };
}

/**
 * Picks the tenancy and trace headers, ignoring case: other languages send `X-Tenant-ID`. A header that comes
 * with two values keeps both.
 */
function pickCarried(metadata: unknown): CarriedHeaders {
  const headers: Record<string, unknown> = {};
  if (typeof metadata !== 'object' || metadata === null) return headers;
  for (const [given, value] of Object.entries(metadata) as [string, unknown][]) {
    if (!isCarried(given) && !TRACE_HEADERS.includes(given)) continue;
    const name = given.toLowerCase();
    const values = [...new Set([headers[name] ?? [], value].flat())];
    headers[name] = values.length > 1 ? values : values[0];
  }
  return headers;
}

function parseJson(text: string): Record<string, unknown> | undefined {
  try {
    return JSON.parse(text) as Record<string, unknown>;
  } catch {
    return undefined;
  }
}
