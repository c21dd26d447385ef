import type { IncomingMessage } from 'node:http';
import { DataSource, type DataSourceOptions } from 'typeorm';
import { type AppConfig, IDLE_MS } from './config';
import { ENTITIES } from './entities';

export function tenantOf(request: IncomingMessage): string {
  return String(request.headers['x-tenant-id']);
}

export function plainOptions(url: string): DataSourceOptions {
  const options = { url, entities: ENTITIES, poolSize: 10 };
  return url.startsWith('postgres')
    ? { ...options, type: 'postgres', extra: { idleTimeoutMillis: IDLE_MS } }
    : { ...options, type: 'mysql' };
}

/** One DataSource per tenant, opened once and kept, as the recipes advise. */
export function dataSourceCache({
  url,
  tenants,
}: AppConfig): (tenant: string) => Promise<DataSource> {
  const known = new Set(tenants);
  const open = new Map<string, Promise<DataSource>>();
  return (tenant) => {
    if (!known.has(tenant)) throw new Error('Unknown tenant');
    let dataSource = open.get(tenant);
    if (!dataSource) {
      const own = Object.assign(new URL(url), { pathname: `/tenant_${tenant}` }).href;
      open.set(tenant, (dataSource = new DataSource(plainOptions(own)).initialize()));
    }
    return dataSource;
  };
}
