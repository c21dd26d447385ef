// `TenantTransfer`: moves a live tenant to another placement, and exports or imports one.

import type { Readable } from 'node:stream';
import { outsideContext } from '../context/context';
import { TenancyError } from '../errors';
import type { TenantDetails } from '../provisioning/tenant-details';
import type { NewTenant, TenantManager } from '../provisioning/tenant-manager';
import { transferEngineOf } from '../provisioning/transfer-sessions';
import type { NamedDataSource } from '../sources/named-data-source';
import type { TenantPlacement } from '../tenants/tenant';
import { tenantKey } from '../tenants/tenant-id';
import { isFunction } from '../tenants/validation';
import type { ArchiveHeader } from './archive-format';
import { ArchiveReader } from './archive-reader';
import { exportTenant } from './exporting';
import { checkHeader, fillTenant } from './importing';
import { storedTenant } from './move-records';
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
  TransferSchema,
} from './transfer-options';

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
    private readonly parts: Omit<TransferParts, 'shutdown'>,
    private readonly manager: TenantManager,
    problemsOf: (record: unknown, path: string) => string[],
  ) {
    const { registry, sources, provisioner } = parts;
    const shutdown = this.#shutdown.signal;
    this.mover = new Mover({ registry, sources, provisioner, shutdown }, problemsOf);
    manager.beforeRemoval = (tenant, drop) => this.mover.prepareRemoval(tenant, drop);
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
    const key = tenantKey(id);
    const results = await this.#run(options, (all) => this.mover.move(key, dataSources, all));
    if (results.some(({ status }) => status === 'moved')) await this.manager.announceUpdate(key);
    return results;
  }

  /** Finishes or undoes a move that was interrupted. Throws if the move is still running. */
  async cleanUp(id: string, options: CleanUpOptions = {}): Promise<CleanUpResult[]> {
    checkOptions(CleanUpSchema, options, 'cleanUp');
    return this.#run({}, () => this.mover.cleanUp(tenantKey(id), options));
  }

  /** Streams an archive of a tenant's rows, as they are now. Read it to its end, or destroy it. */
  async export(id: string, options: TransferOptions = {}): Promise<Readable> {
    checkOptions(TransferSchema, options, 'export');
    return this.#run(options, async (all) =>
      exportTenant(await storedTenant(this.parts.registry, tenantKey(id)), this.#sources(), all),
    );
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
    return this.#run(options, async (all) => {
      const cancel = () => reader.close();
      all.signal.addEventListener('abort', cancel);
      try {
        const header = await reader.header();
        checkHeader(header, this.#sources());
        return await this.manager.createFilled(tenant, (allPinned) =>
          fillTenant(reader, header, allPinned, all),
        );
      } catch (error) {
        throw all.signal.aborted ? all.signal.reason : error;
      } finally {
        all.signal.removeEventListener('abort', cancel);
      }
    }).finally(() => reader.close());
  }

  /**
   * Reads an archive to its end, and throws unless it is whole and of this app's migrations.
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
