// The gauges for the outbox's depth and age. They are the databases' figures, so every instance
// reports the same.

import type { BatchObservableCallback, Meter } from '@opentelemetry/api';
import { MESSAGE_STATES } from '../../engines/outbox/rows';
import type { OutboxOperations } from '../outbox/outbox-operations';
import { SOURCE, STATE } from './attributes';

/** Registers the gauges, which ask the databases only when collected. Returns a function to stop them. */
export function observeOutbox(meter: Meter, outbox: OutboxOperations): () => void {
  const depth = meter.createObservableGauge('tenancy.outbox.depth', {
    unit: '{message}',
    description: 'Messages that have not been delivered',
  });
  const age = meter.createObservableGauge('tenancy.outbox.age', {
    unit: 's',
    description: 'How long ago the oldest of them was added',
  });
  const collect: BatchObservableCallback = async (result) => {
    const all = await outbox.measure();
    for (const source of outbox.sources) {
      for (const state of MESSAGE_STATES) {
        let [count, oldestMs] = [0, 0];
        for (const each of all.filter((one) => one.source === source && one.state === state))
          [count, oldestMs] = [count + each.count, Math.max(oldestMs, each.oldestMs)];
        const attributes = { [SOURCE]: source, [STATE]: state };
        result.observe(depth, count, attributes);
        result.observe(age, oldestMs / 1000, attributes);
      }
    }
  };
  meter.addBatchObservableCallback(collect, [depth, age]);
  return () => meter.removeBatchObservableCallback(collect, [depth, age]);
}
