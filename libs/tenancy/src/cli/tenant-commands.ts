// The commands that list, create, update, suspend, resume and remove tenants.

import { createReadStream } from 'node:fs';
import { defined } from '../defined';
import { describeError } from '../errors';
import { shownTenant } from '../integrations/admin/disclosure';
import type { Runtime } from '../module/runtime';
import { detailsOf, type TenantDetails } from '../provisioning/tenant-details';
import type { TenantManager } from '../provisioning/tenant-manager';
import { decodeText } from '../tenants/files/decode-text';
import { MemoryStore } from '../tenants/memory-store';
import { keyOfId } from '../tenants/tenant-id';
import { unknownTenant } from '../tenants/tenant-snapshot';
import { isObject } from '../tenants/validation';
import type { Action, Outcome } from './command';
import { table, UsageError } from './terminal';

const MAX_FILE_BYTES = 1024 * 1024;

export interface RecordOptions {
  name?: string;
  description?: string;
  file?: string;
}

/** The manager, unless the tenants are a list in memory, whose changes would be lost on exit. */
export function persistentManager({ registry, manager }: Runtime): TenantManager {
  if (!(registry.store instanceof MemoryStore)) return manager;
  throw new Error(
    "This app's tenants are a list in its options, so a change would end with this command. Edit the list, or keep tenants in tenantTable().",
  );
}

async function readJson(file: string): Promise<Record<string, unknown>> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of file === '-' ? process.stdin : createReadStream(file)) {
      chunks.push(chunk as Buffer);
      if ((size += (chunk as Buffer).length) > MAX_FILE_BYTES) throw new Error('it is over 1 MB');
    }
  } catch (error) {
    throw new UsageError(`--file could not be read: ${describeError(error)}.`);
  }
  try {
    const value: unknown = JSON.parse(decodeText(Buffer.concat(chunks)));
    if (isObject(value)) return value;
  } catch {
    // The parser's message quotes the text, which may hold a password.
  }
  throw new UsageError('--file must hold one JSON object, such as {"dataSources": {...}}.');
}

export async function fieldsOf({
  name,
  description,
  file,
}: RecordOptions): Promise<Record<string, unknown>> {
  return { ...(file === undefined ? {} : await readJson(file)), ...defined({ name, description }) };
}

function placementsOf({ dataSources }: TenantDetails): string {
  return Object.entries(dataSources)
    .map(([source, { isolation, database, schema }]) =>
      isolation
        ? `${source}: ${isolation} in ${[database, schema].filter(Boolean).join('.')}`
        : `${source}: misplaced`,
    )
    .join(', ');
}

function done(verb: string, tenant: TenantDetails): Outcome {
  return { data: shownTenant(tenant), text: `${verb} ${tenant.id}.` };
}

export const list: Action<{ search?: string }> = async ({ runtime, options }) => {
  const tenants: TenantDetails[] = [];
  for await (const snapshot of runtime.registry.all({ search: options.search, byId: true }))
    tenants.push(detailsOf(snapshot, runtime.sources, runtime.provisioner.faults));
  const rows = tenants.map((each) => [each.id, each.name, each.status, placementsOf(each)]);
  return {
    data: tenants.map((tenant) => shownTenant(tenant)),
    text: rows.length > 0 ? table(['ID', 'NAME', 'STATUS', 'PLACE'], rows) : 'No tenants.',
  };
};

export const create: Action<RecordOptions & { adopt?: boolean }> = async (context) => {
  const { runtime, id, options } = context;
  const manager = persistentManager(runtime);
  const fields = await fieldsOf(options);
  if (fields.id !== undefined && fields.id !== id)
    throw new UsageError('--file has the id of another tenant. Leave the id out of it.');
  return done('Created', await manager.create({ ...fields, id }, { adopt: options.adopt }));
};

export const update: Action<RecordOptions> = async ({ runtime, id, options }) => {
  const manager = persistentManager(runtime);
  const changes = await fieldsOf(options);
  if (Object.keys(changes).length === 0)
    throw new UsageError('There is nothing to change. Give --name, --description or --file.');
  return done('Updated', await manager.update(id, changes));
};

export const suspend: Action = async ({ runtime, id }) =>
  done('Suspended', await persistentManager(runtime).suspend(id));

export const resume: Action = async ({ runtime, id }) =>
  done('Resumed', await persistentManager(runtime).resume(id));

export const remove: Action<{ drop?: boolean; yes?: boolean }> = async (context) => {
  const { runtime, terminal, options } = context;
  const { drop = false, yes } = options;
  const manager = persistentManager(runtime);
  const tenant = await manager.get(context.id);
  if (!tenant) throw unknownTenant(keyOfId(context.id));
  const { id, status } = tenant;
  if (drop && !yes)
    await terminal.confirm(
      `This deletes the data of ${id} for good (${placementsOf(tenant)}).`,
      id,
    );
  await manager.remove(id, { drop });
  const fate = drop ? 'dropped its data' : 'kept its data';
  return {
    data: { id, removed: true, dropped: drop },
    text: `Removed ${id}, and ${status === 'provisioning' ? 'undid its unfinished set-up' : fate}.`,
  };
};
