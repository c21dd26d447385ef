import { type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import { waitFor } from '../servers';

interface Order {
  id: string;
  sku: string;
  totalCents: number;
}

interface Invoice {
  orderId: string;
  totalCents: number;
  status: string;
  dueAt: string;
}

/** The status and consistency token of an answer, with whichever fields its body has. */
export interface Answer {
  http: number;
  consistencyToken?: string;
  /** The library's error code. */
  code?: string;
  token?: string;
  order?: Order;
  orders?: Order[];
  invoices?: Invoice[];
  ready?: string[];
  move?: { pauseMs: number };
  servedBy?: { instance: string; database: string; schema: string; server: string; port: number };
}

/** A client of the shop. It is built on node:http, because fetch cannot set the Host header. */
export class Client {
  constructor(
    readonly url: string,
    readonly headers: Record<string, string> = {},
  ) {}

  with(headers: Record<string, string>): Client {
    return new Client(this.url, { ...this.headers, ...headers });
  }

  /** `call` is a method and a path, as in `GET /orders`. */
  async send<T = object>(call: string, body?: object): Promise<Answer & T> {
    const [method, path] = call.split(' ');
    const headers = { ...this.headers, ...(body && { 'content-type': 'application/json' }) };
    const options = { method, headers, agent: false, signal: AbortSignal.timeout(60_000) };
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      request(`${this.url}${path}`, options, resolve).on('error', reject).end(JSON.stringify(body));
    });
    const isJson = response.headers['content-type']?.includes('json');
    if (!isJson) response.resume();
    return {
      ...((isJson ? await json(response) : {}) as T),
      http: response.statusCode ?? 0,
      consistencyToken: response.headers['x-consistency-token'] as string | undefined,
    };
  }

  async logIn(email: string, password: string): Promise<Client> {
    const { http, token } = await this.send('POST /login', { email, password });
    if (!token) throw new Error(`${email} could not log in: ${http}`);
    return this.with({ authorization: `Bearer ${token}` });
  }

  /** Repeats a call until its answer is the one that is waited for. */
  async until(call: string, holds: (answer: Answer) => unknown, timeoutMs?: number) {
    let answer!: Answer;
    try {
      await waitFor(call, async () => Boolean(holds((answer = await this.send(call)))), timeoutMs);
      return answer;
    } catch (cause) {
      throw new Error(`The last answer to ${call} was ${JSON.stringify(answer)}`, { cause });
    }
  }

  /** As an admin: waits until orders and billing have both migrated a new tenant. */
  untilReady(tenant: string): Promise<Answer> {
    return this.until(`GET /admin/tenancy/tenants/${tenant}`, ({ ready }) =>
      ['orders', 'billing'].every((service) => ready?.includes(service)),
    );
  }
}
