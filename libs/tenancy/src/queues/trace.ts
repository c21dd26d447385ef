// Carries an OpenTelemetry trace in W3C headers: into the outbox, and on with the messages and jobs
// that its handlers send. Without @opentelemetry/api there is no trace, and work runs as it is.

import type * as Api from '@opentelemetry/api';
import type { CarriedHeaders } from '../context/carrier';
import { loadOptional } from '../engines/load-driver';

export const INSTRUMENTATION = 'nestjs-typeorm-tenancy';
export const TRACE_HEADERS: readonly string[] = ['traceparent', 'tracestate'];

export type TraceHeaders = Readonly<Record<string, string>>;

const TRACEPARENT = /^00-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})$/;

let loaded: { api: typeof Api | undefined } | undefined;

/** It is loaded at its first use, so that an app that traces nothing does not look for it. */
function tracing(): typeof Api | undefined {
  return (loaded ??= { api: loadOptional<typeof Api>('@opentelemetry/api') }).api;
}

/** The headers of the active span. Baggage is left out, since it may hold anything. */
export function activeTrace(): TraceHeaders | undefined {
  const api = tracing();
  const span = api?.trace.getActiveSpan()?.spanContext();
  if (!span || !api?.isSpanContextValid(span)) return undefined;
  const flags = span.traceFlags.toString(16).padStart(2, '0');
  const tracestate = span.traceState?.serialize();
  return {
    traceparent: `00-${span.traceId}-${span.spanId}-${flags}`,
    ...(tracestate && { tracestate }),
  };
}

/** Runs `work` in the trace that some headers name, unless the app's instrumentation already does. */
export function continueTrace<T>({ traceparent, tracestate }: CarriedHeaders, work: () => T): T {
  if (typeof traceparent !== 'string') return work();
  const api = tracing();
  if (!api) return work();
  const [, traceId, spanId = '', flags = ''] = TRACEPARENT.exec(traceparent) ?? [];
  if (!traceId || api.trace.getActiveSpan()?.spanContext().traceId === traceId) return work();
  const parent = {
    traceId,
    spanId,
    traceFlags: parseInt(flags, 16),
    traceState: typeof tracestate === 'string' ? api.createTraceState(tracestate) : undefined,
    isRemote: true,
  };
  return api.context.with(api.trace.setSpanContext(api.context.active(), parent), work);
}

/** Runs `work` in a consumer's span, whose parent is the span of `headers`. */
export function inConsumerSpan(
  headers: TraceHeaders,
  name: string,
  attributes: Record<string, string | undefined>,
  work: () => Promise<void>,
): Promise<void> {
  const api = tracing();
  if (!api) return work();
  const options = { kind: api.SpanKind.CONSUMER, attributes };
  return continueTrace(headers, () =>
    api.trace.getTracer(INSTRUMENTATION).startActiveSpan(name, options, async (span) => {
      try {
        await work();
      } catch (error) {
        span.setStatus({ code: api.SpanStatusCode.ERROR });
        throw error;
      } finally {
        span.end();
      }
    }),
  );
}
