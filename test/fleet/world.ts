import type { CanActivate, ExecutionContext } from '@nestjs/common';
import {
  type FleetEvent,
  type Isolation,
  migrateTenantTable,
  type TenancyOptions,
  type TenantManager,
} from 'nestjs-typeorm-tenancy';
import { TenancyAdminModule, type TenancyAdminOptions } from 'nestjs-typeorm-tenancy/admin';
import { DataSource } from 'typeorm';
import { newWorld, start } from '../provisioning/world';
import type { BootOptions } from '../support/app';
import { type Engine, waitFor } from '../support/servers';

export const TOKEN = 'an-operators-token';
export const OPERATOR = 'ops@shop.example';

/** Takes the token from a cookie or as a bearer token, and sets the user. */
export class OperatorGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    const request = context.switchToHttp().getRequest();
    const { authorization, cookie = '' } = request.headers;
    request.user = { email: OPERATOR, token: TOKEN };
    return authorization === `Bearer ${TOKEN}` || cookie.includes(`session=${TOKEN}`);
  }
}

export function adminClient(base: string) {
  async function call(method: string, path: string, body?: object) {
    const response = await fetch(base + path, {
      method,
      body: body && JSON.stringify(body),
      headers: {
        authorization: `Bearer ${TOKEN}`,
        ...(body && { 'content-type': 'application/json' }),
      },
    });
    const text = await response.text();
    return { status: response.status, text, body: text ? JSON.parse(text) : undefined };
  }
  const get = async (path: string) => (await call('GET', path)).body;
  async function ended(id: string) {
    await waitFor(
      'the operation',
      async () => (await get(`/operations/${id}`)).state !== 'running',
    );
    return get(`/operations/${id}`);
  }
  const run = async (type: string, body = {}) =>
    ended((await call('POST', `/operations/${type}`, body)).body.id);
  const findings = async (check: string) =>
    (await run('doctor')).result.findings.filter((each: { check: string }) => each.check === check);
  return { call, get, ended, run, findings };
}

export async function startWithAdmin(
  options: TenancyOptions,
  { admin, ...metadata }: BootOptions & { admin?: Partial<TenancyAdminOptions> } = {},
) {
  const module = TenancyAdminModule.forRoot({ guards: [OperatorGuard], ...admin });
  const app = await start(options, {
    listen: 'express',
    ...metadata,
    imports: [module, ...(metadata.imports ?? [])],
  });
  return { ...app, ...adminClient(`${app.url}/admin/tenancy`) };
}

/** A world whose apps share a tenant table. */
export async function newFleet(engine: Engine, isolation: Isolation = 'schema') {
  const world = await newWorld(engine, isolation);
  const options = await world.withTable();
  const registry = options().dataSources!.registry as { url: string };
  const database = new URL(registry.url).pathname.slice(1);
  const inRegistry = (text: string) => world.cluster.primary.query(text, [], { database });

  async function createTables() {
    const owner = new DataSource({ type: engine, url: registry.url });
    await migrateTenantTable(await owner.initialize()).finally(() => owner.destroy());
  }

  /** Adds rows as an earlier release would have left them, with no event and no history. */
  async function addTenants(
    ids: string[],
    columns: (id: string) => Record<string, string | null> = () => ({}),
  ) {
    await createTables();
    const now = engine === 'postgres' ? 'now()' : 'UTC_TIMESTAMP()';
    const literal = (value: string | null) =>
      value === null ? 'NULL' : `'${value.replaceAll("'", "''")}'`;
    for (let first = 0; first < ids.length; first += 2_000) {
      const rows = ids.slice(first, first + 2_000).map((id) => {
        const own = columns(id);
        return { id_key: id.toLowerCase(), id, name_key: (own.name ?? id).toLowerCase(), ...own };
      });
      const values = rows.map(
        (row) => `(${Object.values(row).map(literal).join()}, ${now}, ${now})`,
      );
      await inRegistry(
        `INSERT INTO tenancy_tenants (${Object.keys(rows[0]!).join()}, created_at, updated_at) VALUES ${values.join()}`,
      );
    }
  }
  return {
    ...world,
    options,
    registry: { ...registry, database },
    inRegistry,
    createTables,
    addTenants,
  };
}

export const numbered = (count: number) =>
  Array.from({ length: count }, (_, n) => `t${String(n).padStart(5, '0')}`);

/** The events as text, such as `created acme`. */
export function record(events: TenantManager['fleetEvents']): string[] {
  const seen: string[] = [];
  events.subscribe(({ type, tenant }: FleetEvent) =>
    seen.push(`${type} ${tenant?.id ?? ''}`.trim()),
  );
  return seen;
}
