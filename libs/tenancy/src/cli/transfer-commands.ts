// The `move`, `clean-up`, `export` and `import` commands, on top of `TenantTransfer`.

import { createReadStream, createWriteStream, existsSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { DEFAULT_SOURCE } from '../context/context';
import { TenancyError } from '../errors';
import { shownTenant } from '../integrations/admin/disclosure';
import type { Isolation, TenantPlacement } from '../tenants/tenant';
import type { ArchiveHeader } from '../transfer/archive-format';
import { ArchiveReader } from '../transfer/archive-reader';
import type { MoveResult, TransferOptions } from '../transfer/transfer-options';
import { type Action, type CommandContext, EXIT } from './command';
import { fieldsOf, persistentManager, type RecordOptions } from './tenant-commands';
import { table, type Terminal, UsageError } from './terminal';

interface PlacementOptions extends RecordOptions {
  isolation?: Isolation;
  source?: string;
}

type Placements = Record<string, TenantPlacement>;

const LABELS = {
  preparing: 'Preparing',
  copying: 'Copying',
  verifying: 'Verifying',
  catchingUp: 'Catching up',
  paused: 'Switching',
  switching: 'Switching',
  cleaningUp: 'Cleaning up',
};

/** The record's fields from `--file`, with `--isolation` on top. */
async function placedFields({ options }: CommandContext<PlacementOptions>) {
  const { isolation, source = DEFAULT_SOURCE } = options;
  const fields = await fieldsOf(options);
  const given = fields.dataSources as Placements | undefined;
  if (!isolation) return { ...fields, ...(given && { dataSources: given }) };
  return { ...fields, dataSources: { ...given, [source]: { ...given?.[source], isolation } } };
}

/** Runs work with a progress bar. The first Ctrl-C or SIGTERM cancels it in good order. */
async function watched<T>(
  terminal: Terminal,
  work: (options: TransferOptions) => Promise<T>,
): Promise<T> {
  const controller = new AbortController();
  const cancel = () => controller.abort(new Error('Cancelled.'));
  process.once('SIGINT', cancel).once('SIGTERM', cancel);
  try {
    return await work({
      signal: controller.signal,
      onProgress: ({ step, rows, totalRows }) => terminal.bar(LABELS[step], rows, totalRows),
    });
  } finally {
    process.off('SIGINT', cancel).off('SIGTERM', cancel);
    terminal.clearBar();
  }
}

function rowsOf(tables: readonly { rows: number }[]): number {
  return tables.reduce((sum, { rows }) => sum + rows, 0);
}

function tablesOf(sources: readonly { name: string; tables: MoveResult['tables'] }[]): string {
  const rows = sources.flatMap((source) =>
    source.tables.map(({ name, rows }) => [source.name, name, String(rows)]),
  );
  return table(['SOURCE', 'TABLE', 'ROWS'], rows);
}

function describeMove(
  id: string,
  { dataSource, status, tables, pauseMs, droppedOld, warning }: MoveResult,
) {
  if (status === 'current') return `${id} is in that placement of ${dataSource} already.`;
  if (status === 'pending')
    return `${tablesOf([{ name: dataSource, tables }])}\nNothing is in the way of moving ${id} in ${dataSource}. Nothing was changed.`;
  const how = tables.length > 0 ? `: ${rowsOf(tables)} rows, with a pause of ${pauseMs} ms` : '';
  const old = droppedOld
    ? 'The old data was dropped.'
    : `The old data stays until "tenancy clean-up ${id} --drop-old".`;
  return `Moved ${id} in ${dataSource}${how}. ${warning ?? old}`;
}

export const move: Action<
  PlacementOptions & { dropOld?: boolean; maxPause?: number; dryRun?: boolean }
> = async (context) => {
  const { runtime, terminal, id } = context;
  const { dropOld, maxPause: maxPauseMs, dryRun } = context.options;
  persistentManager(runtime);
  const { dataSources, ...others } = await placedFields(context);
  if (!dataSources || Object.keys(others).length > 0)
    throw new UsageError(
      'Give the new placement with --isolation, or with a --file that holds only {"dataSources": {...}}.',
    );
  const results = await watched(terminal, (options) =>
    runtime.transfer
      .move(id, dataSources, { ...options, dropOld, maxPauseMs, dryRun })
      .finally(() => Promise.all(runtime.transfer.mover.ending.values())),
  );
  return {
    data: results,
    text: results.map((result) => describeMove(id, result)).join('\n'),
    exitCode: results.some(({ warning }) => warning) ? EXIT.failed : EXIT.ok,
  };
};

export const cleanUp: Action<{ dropOld?: boolean; force?: boolean; file?: string }> = async (
  context,
) => {
  const { runtime, id, options } = context;
  const { dataSources: old } = await placedFields(context);
  const results = await runtime.transfer.cleanUp(id, {
    dropOld: options.dropOld,
    force: options.force,
    old,
  });
  const done = {
    finished: 'Finished the move',
    undone: 'Undid the move',
    dropped: 'Dropped old data',
  };
  const lines = results.map(
    ({ status, dataSource, placement }) =>
      `${done[status]} of ${id} in ${dataSource}${placement ? `: ${placement}` : ''}.`,
  );
  return { data: results, text: lines.join('\n') || `Found nothing of ${id} to clean up.` };
};

function contentsOf({ tenant, exportedAt, dataSources }: ArchiveHeader) {
  const sources = dataSources.map(({ name, tables }) => ({
    name,
    tables: tables.map(({ name, rows }) => ({ name, rows })),
  }));
  return { tenant, exportedAt, dataSources: sources };
}

async function readHeader(archive: Readable): Promise<ArchiveHeader> {
  const reader = new ArchiveReader(archive);
  return reader.header().finally(() => reader.close());
}

export const exportArchive: Action<{ out?: string; dryRun?: boolean }> = async (context) => {
  const { runtime, terminal, id, options } = context;
  if (options.dryRun) {
    const contents = contentsOf(await readHeader(await runtime.transfer.export(id)));
    return { data: contents, text: `${tablesOf(contents.dataSources)}\nNothing was written.` };
  }
  const { out: file = `${id}.jsonl.gz` } = options;
  if (existsSync(file))
    throw new UsageError(`${file} exists already. Name another file with --out.`);
  // The archive gets its name only once it is whole.
  const partial = `${file}.${process.pid}.partial`;
  try {
    await watched(terminal, async (watching) =>
      pipeline(
        await runtime.transfer.export(id, watching),
        createWriteStream(partial, { flags: 'wx', mode: 0o600, flush: true }),
      ),
    );
    await rename(partial, file);
  } finally {
    await rm(partial, { force: true });
  }
  const contents = contentsOf(await readHeader(createReadStream(file)));
  const rows = rowsOf(contents.dataSources.flatMap(({ tables }) => tables));
  return {
    data: { file, ...contents },
    text: `Exported ${rows} rows of ${contents.tenant} to ${file}.`,
  };
};

export const importArchive: Action<
  PlacementOptions & { from: string; maxBytes?: number; rowsOnly?: boolean; dryRun?: boolean }
> = async (context) => {
  const { runtime, terminal, id } = context;
  const { from, maxBytes, rowsOnly, dryRun, file } = context.options;
  const manager = persistentManager(runtime);
  if (from === '-' && file === '-')
    throw new UsageError('Only one of --from and --file can be stdin.');
  const fields = await placedFields(context);
  const archive = from === '-' ? process.stdin : createReadStream(from);
  if (dryRun) {
    const contents = contentsOf(await runtime.transfer.inspect(archive, maxBytes));
    const taken = await manager.get(id);
    if (taken && taken.status !== 'provisioning')
      throw new TenancyError(
        'TENANT_EXISTS',
        `The tenant "${taken.id}" exists already. Choose another id.`,
      );
    return {
      data: contents,
      text: `${tablesOf(contents.dataSources)}\nThe archive is whole, and of this app's migrations. Nothing was changed.`,
    };
  }
  const tenant = await watched(terminal, (options) =>
    runtime.transfer.import(archive, { ...fields, id }, { ...options, maxBytes, rowsOnly }),
  );
  return { data: shownTenant(tenant), text: `Imported ${tenant.id}.` };
};
