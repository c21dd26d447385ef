import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import type { INestApplication } from '@nestjs/common';
import { TenantCarrier, TenantContext } from '../../../libs/tenancy/src';
import { LOOPBACK } from '../../../scripts/servers/free-port';
import { tenantId } from '../plan';
import type { Batch, Order } from '../protocol';
import { ChangeOfMind, Ledger, type Seen } from './ledger';

export interface Operation extends Order, Omit<Batch, 'orders'> {
  /** To be called once the write has been reported as committed. */
  acknowledge: () => void;
}

export type Headers = Record<string, string>;

/** Uses the app as its own jobs, and its HTTP clients, would. */
export class Client {
  readonly #agent = new Agent({ keepAlive: true });
  protected readonly ledger: Ledger;
  readonly #context: TenantContext;
  readonly #carrier: TenantCarrier;

  constructor(
    protected readonly app: INestApplication,
    private readonly ownPort: number,
  ) {
    this.ledger = app.get(Ledger);
    this.#context = app.get(TenantContext);
    this.#carrier = app.get(TenantCarrier);
  }

  /** Resolves to the rows that it read, if it reads. */
  perform(operation: Operation): Promise<Seen[] | undefined> {
    if (operation.kind === 'writeOnPeerThenRead') return this.#writeOnPeerThenRead(operation);
    return this.as(operation.tenant, () => this.#performHere(operation));
  }

  protected as<T>(tenant: number, work: () => Promise<T>): Promise<T> {
    return this.#context.run(tenantId(tenant), work);
  }

  protected async send(method: string, port: number, path: string, headers: Headers) {
    const call = request({ agent: this.#agent, host: LOOPBACK, port, method, path, headers });
    const [response] = (await once(call.end(), 'response')) as [IncomingMessage];
    const body = await json(response);
    if (!Array.isArray(body)) throw Object.assign(new Error(), body);
    return { rows: body as Seen[], token: String(response.headers['x-consistency-token']) };
  }

  async #performHere(operation: Operation): Promise<Seen[] | undefined> {
    const { kind, tenant, number, peerPort, acknowledge } = operation;
    if (kind === 'read') return this.ledger.read();
    if (kind === 'readOnly') return this.ledger.readOnly();
    if (kind === 'rollback') {
      await this.ledger.transact(tenant, number, { rollBack: true }).catch((error: unknown) => {
        if (!(error instanceof ChangeOfMind)) throw error;
      });
      return undefined;
    }
    await (kind === 'transaction'
      ? this.ledger.transact(tenant, number)
      : this.ledger.write(tenant, number));
    acknowledge();
    if (kind === 'write') return undefined;
    if (kind !== 'writeThenAskPeer') return this.ledger.find(number);
    const headers = this.#carrier.headers({ audience: 'default' });
    return (await this.send('GET', peerPort, `/entries/${number}`, headers)).rows;
  }

  async #writeOnPeerThenRead({ tenant, number, peerPort, acknowledge }: Operation) {
    const headers = { 'x-tenant-id': tenantId(tenant) };
    const { token } = await this.send('POST', peerPort, `/entries/${number}/${tenant}`, headers);
    acknowledge();
    const withToken = { ...headers, 'x-consistency-token': token };
    return (await this.send('GET', this.ownPort, `/entries/${number}`, withToken)).rows;
  }
}
