// `TenantTransfer`: moves a live tenant to another placement, and exports or imports one.

import type { Readable } from 'node:stream';
import { outsideContext } from '../context/context';
import type { Coordination } from '../coordination/coordination';
import { entryBy } from '../coordination/history';
import type { Operation } from '../coordination/operations';
import { SEE_LOG, TenancyError } from '../errors';
import type { TenantDetails } from '../provisioning/tenant-details';
import type { NewTenant, TenantManager } from '../provisioning/tenant-manager';
import { transferEngineOf } from '../provisioning/transfer-sessions';
import type { NamedDataSource } from '../sources/named-data-source';
import type { NewEntry } from '../tenants/history-log';
import type { TenantPlacement } from '../tenants/tenant';
import { keyOfId } from '../tenants/tenant-id';
import { isFunction } from '../tenants/validation';
import type { ArchiveHeader } from './archive-format';
import { ArchiveReader } from './archive-reader';
import { exportTenant } from './exporting';
import { checkHeader, fillFrom } from './importing';
import { pinAt, storedTenant } from './move-records';
import { Mover } from './mover';
import type { TransferParts } from './settling';
import {
  checkOptions,
  type CleanUpOptions,
  type CleanUpResult,
  CleanUpSchema,
  type ImportOptions,
  ImportSchema,
  type MoveOptions,
  type MoveResult,
  MoveSchema,
  type TransferOptions,
  type TransferProgress,
  TransferSchema,
} from './transfer-options';

export type MoveOperation = Operation<TransferProgress, MoveResult[]>;

/** A warning may quote a driver, so only the log has it. */
function withoutCause(result: MoveResult): MoveResult {
  return result.warning ? { ...result, warning: `It could not clean up. ${SEE_LOG}` } : result;
}

/**
 * Moves a tenant between isolations and servers while it is served, and exports or imports one.
 *
 * @example
 * ```ts
 * await transfer.move('acme', { default: { isolation: 'database' } });
 * await transfer.import(await transfer.export('acme'), { id: 'acme-copy' });
 * ```
 */
export class TenantTransfer {
  /** @internal */
  readonly mover: Mover;
  readonly #shutdown = new AbortController();
  readonly #running = new Set<Promise<unknown>>();

  /** @internal */
  constructor(
    private readonly parts: Omit<TransferParts, 'shutdown'> & { coordination: Coordination },
    private readonly manager: TenantManager,
    problemsOf: (record: unknown, path: string) => string[],
  ) {
    const { registry, sources, provisioner } = parts;
    const shutdown = this.#shutdown.signal;
    this.mover = new Mover({ registry, sources, provisioner, shutdown }, problemsOf);
    manager.moves = this.mover;
  }

  /**
   * Copies a tenant's data to new placements, pauses it briefly, and switches its record. It resolves
   * once the tenant is served from there. If it fails, the tenant stays where it was.
   * @param dataSources The new placements, as in a record. Each replaces the old one whole.
   */
  async move(
    id: string,
    dataSources: Record<string, TenantPlacement>,
    options: MoveOptions = {},
  ): Promise<MoveResult[]> {
    checkOptions(MoveSchema, options, 'move');
    const key = keyOfId(id);
    if (options.dryRun) return this.#run(options, (all) => this.mover.move(key, dataSources, all));
    return this.startMove(key, dataSources, options).results;
  }

  /**
   * Starts a move whose progress any instance can report.
   * @internal
   */
  startMove(
    key: string,
    dataSources: Record<string, TenantPlacement>,
    options: MoveOptions,
  ): { operation: MoveOperation; results: Promise<MoveResult[]> } {
    const { history, operations } = this.parts.coordination;
    const operation: MoveOperation = operations.create(history.author(), 'move', key);
    const onProgress = (progress: TransferProgress) => {
      operation.report(progress);
      options.onProgress?.(progress);
    };
    const signal = AbortSignal.any([...(options.signal ? [options.signal] : []), operation.signal]);
    const move = async () => {
      const results = await this.#run({ ...options, onProgress, signal }, (all) =>
        this.mover.move(key, dataSources, all),
      ).catch((error: unknown) => {
        if (options.signal?.aborted) operation.stop('cancelled');
        throw error;
      });
      operation.status.result = results.map(withoutCause);
      const moved = results.filter(({ status }) => status === 'moved');
      if (moved.length === 0) return results;
      const detail = {
        dataSources: moved.map(({ dataSource }) => dataSource),
        dropOld: options.dropOld,
      };
      await this.#announce(entryBy(operation.author, 'moved', key, detail), key, 'updated');
      return results;
    };
    return { operation, results: operation.run(move) };
  }

  /** Finishes or undoes a move that was interrupted. Throws if the move is still running. */
  async cleanUp(id: string, options: CleanUpOptions = {}): Promise<CleanUpResult[]> {
    checkOptions(CleanUpSchema, options, 'cleanUp');
    const { history, operations } = this.parts.coordination;
    const [key, author] = [keyOfId(id), history.author()];
    const results = await this.#run({}, () => this.mover.cleanUp(key, options));
    if (results.length === 0) return results;
    const had = (wanted: CleanUpResult['status']) =>
      results.some(({ status }) => status === wanted);
    const detail = { results: results.map(({ dataSource, status }) => `${dataSource}: ${status}`) };
    const event = had('finished') ? 'updated' : undefined;
    await this.#announce(entryBy(author, 'cleanedUp', key, detail), key, event);
    if (had('finished') || had('undone'))
      await operations.create(author, 'move', key).record(event ? 'done' : 'cancelled');
    return results;
  }

  /** Streams an archive of a tenant's rows, as they are now. Read it to its end, or destroy it. */
  async export(id: string, options: TransferOptions = {}): Promise<Readable> {
    checkOptions(TransferSchema, options, 'export');
    const { history } = this.parts.coordination;
    const [key, author] = [keyOfId(id), history.author()];
    return this.#run(options, async (all) => {
      const [tenant, sources] = [await storedTenant(this.parts.registry, key), this.#sources()];
      for (const source of sources)
        await this.parts.provisioner.ownership.require(pinAt(source, tenant), 'exported');
      // The entry comes first, so that the archive has its reader before it can fail.
      await history.add(entryBy(author, 'exported', key));
      return exportTenant(tenant, sources, this.parts.provisioner, all);
    });
  }

  /** Creates a tenant with the rows of an archive, and runs no seed hook. If it fails, nothing is left. */
  async import(
    archive: Readable,
    tenant: NewTenant,
    options: ImportOptions = {},
  ): Promise<TenantDetails> {
    checkOptions(ImportSchema, options, 'import');
    if (!isFunction((archive as Partial<Readable> | undefined)?.pipe))
      throw new TenancyError(
        'OPTIONS_INVALID',
        'TenantTransfer.import() takes a readable stream, such as createReadStream(path).',
      );
    const reader = new ArchiveReader(archive, options.maxBytes);
    const author = this.parts.coordination.history.author();
    return this.#run(options, async (all) => {
      const cancel = () => reader.close();
      all.signal.addEventListener('abort', cancel);
      try {
        const header = await reader.header();
        checkHeader(header, this.#sources());
        return await this.manager.createFilled(
          tenant,
          fillFrom(reader, header, this.parts.provisioner, all),
          author,
        );
      } catch (error) {
        throw all.signal.aborted ? all.signal.reason : error;
      } finally {
        all.signal.removeEventListener('abort', cancel);
      }
    }).finally(() => reader.close());
  }

  /**
   * Reads an archive to its end, and throws unless it is whole and of no migration that this app lacks.
   * @internal
   */
  async inspect(archive: Readable, maxBytes?: number): Promise<ArchiveHeader> {
    const reader = new ArchiveReader(archive, maxBytes);
    try {
      const header = await reader.header();
      checkHeader(header, this.#sources());
      await reader.skipRows(header);
      await reader.end();
      return header;
    } finally {
      reader.close();
    }
  }

  /**
   * Cancels what is running, and resolves once that has been undone.
   * @internal
   */
  async close(): Promise<void> {
    this.#shutdown.abort(new TenancyError('DATA_SOURCE_UNAVAILABLE', 'The app is shutting down.'));
    await Promise.allSettled(this.#running);
    await Promise.all(this.mover.ending.values());
  }

  #announce(entry: NewEntry, key: string, event: 'updated' | undefined): Promise<void> {
    return outsideContext(() => this.manager.records.announceMade(key, { event, entry }));
  }

  #sources(): NamedDataSource[] {
    const isolated = this.parts.sources.all().filter((source) => source.isolated);
    for (const source of isolated) transferEngineOf(source);
    if (isolated.length > 0) return isolated;
    throw new TenancyError(
      'OPTIONS_INVALID',
      "This service has no isolated data source, and so no tenant's data.",
    );
  }

  /** Runs `work` outside the caller's tenant and transaction, with a signal that a shutdown sends too. */
  async #run<O extends TransferOptions, T>(
    options: O,
    work: (options: O & { signal: AbortSignal }) => Promise<T>,
  ) {
    const signal = AbortSignal.any([
      this.#shutdown.signal,
      ...(options.signal ? [options.signal] : []),
    ]);
    signal.throwIfAborted();
    const running = outsideContext(() => work({ ...options, signal }));
    this.#running.add(running);
    return running.finally(() => this.#running.delete(running));
  }
}
