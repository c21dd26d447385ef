import { type Agent, type IncomingHttpHeaders, type OutgoingHttpHeaders, request } from 'node:http';
import { text } from 'node:stream/consumers';
import type { TenancyOptions, TenancyUser } from 'nestjs-typeorm-tenancy';
import { Column, type DataSource, Entity, PrimaryGeneratedColumn } from 'typeorm';
import type { TestApp } from '../support/app';

export const PLATFORMS = ['express', 'fastify'] as const;
export const KEY = 'a-shared-secret-of-32-characters';

@Entity()
export class Memo {
  @PrimaryGeneratedColumn() id!: number;
  @Column('text') owner!: string;
}

/** Gives each tenant one row with its own id in it. */
export async function seed({ as, db }: TestApp, ids: string[]): Promise<void> {
  for (const owner of ids) await as(owner, () => db.manager.save(Memo, { owner }));
}

/** Whose rows the current tenant sees. */
export async function owners(db: DataSource): Promise<string> {
  return (await db.manager.find(Memo)).map(({ owner }) => owner).join();
}

/** In these tests a user's token is the id of the tenant that the user belongs to. */
export function userOf(token: unknown): TenancyUser | undefined {
  return typeof token === 'string' ? { tenantIds: [token] } : undefined;
}

export const isMember: Exclude<TenancyOptions['authorize'], 'none' | undefined> = (
  tenant,
  { user },
) => user?.tenantIds.includes(tenant.id);

export function member(tenant: string, of = tenant): Record<string, string> {
  return { 'x-tenant-id': tenant, authorization: of };
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: string;
  /** The error's code, or else the body. */
  outcome: string;
  reusedSocket: boolean;
}

/** Unlike fetch, it can set `Host`, repeat a header and stay on one socket. */
export function get(
  url: string,
  headers: OutgoingHttpHeaders = {},
  agent?: Agent,
): Promise<Answer> {
  return new Promise((resolve, reject) => {
    const sent = request(url, { headers, agent }, (response) => {
      text(response).then((body) => {
        const status = response.statusCode ?? 0;
        const outcome = status < 400 ? body : (JSON.parse(body).code ?? String(status));
        const { reusedSocket } = sent;
        resolve({ status, headers: response.headers, body, outcome, reusedSocket });
      }, reject);
    });
    sent.on('error', reject).end();
  });
}

export async function outcomeOf(url: string, headers?: OutgoingHttpHeaders): Promise<string> {
  return (await get(url, headers)).outcome;
}
