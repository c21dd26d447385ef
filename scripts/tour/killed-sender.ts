import { setTimeout as sleep } from 'node:timers/promises';
import { Relay } from '../servers';
import type { Answer, Client } from './client';
import type { Shop } from './shop';

const SENDING_WAIT_MS = 2_000;

/**
 * Has a tenant place an order on an instance of its own, and kills that while it sends the event.
 * Its broker takes the connection and never answers, so the event cannot have left.
 */
export async function orderAndKill(
  shop: Shop,
  admin: Client,
  { id, user, sku }: { id: string; user: Client; sku: string },
): Promise<Answer> {
  const broker = await new Relay({ port: shop.cluster.primary.port }).start();
  broker.frozen = true;
  const dedicate = (services: object | null) =>
    admin.send(`PATCH /admin/tenancy/tenants/${id}`, { settings: { services } });
  try {
    const doomed = await shop.startOrders('orders-3', {
      EVENTS_URL: `kafka://127.0.0.1:${broker.port}`,
      KAFKAJS_NO_PARTITIONER_WARNING: '1',
    });
    await dedicate({ orders: [doomed.url] });
    const answer = await user.send('POST /orders', { sku });
    for (const end = Date.now() + SENDING_WAIT_MS; !broker.connections && Date.now() < end;)
      await sleep(10);
    await doomed.stop('SIGKILL');
    await dedicate(null);
    return answer;
  } finally {
    broker.stop();
  }
}
