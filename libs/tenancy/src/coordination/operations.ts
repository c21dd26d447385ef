// Long work, such as a run of migrations or a move, and its progress. The process that does the work
// writes the progress to the shared state every second, so any instance can report or cancel it.

import { randomBytes } from 'node:crypto';
import { outsideContext } from '../context/context';
import { shownError, TenancyError } from '../errors';
import type { Author } from '../tenants/history-log';
import type { StateEntry } from '../tenants/shared-state';
import type { FleetStores } from './fleet-stores';

export const OPERATION_TYPES = ['migrate', 'revert', 'status', 'move', 'doctor'] as const;
export const OPERATION_STATES = ['running', 'done', 'failed', 'cancelled', 'interrupted'] as const;
export const OPERATION_ID = /^[a-z]{1,16}~[\w.-]{0,64}~[0-9a-z]{1,32}$/;

export type OperationType = (typeof OPERATION_TYPES)[number];

const SAVE_INTERVAL_MS = 1_000;
/** After this long with no write, an operation's process counts as dead. */
const SILENT_MS = 15_000;
const END_RETRIES = 300;
const KEEP_MS = 7 * 86_400_000;

export interface OperationStatus<Progress = object, Result = object> {
  readonly id: string;
  readonly type: OperationType;
  readonly service: string;
  readonly actor: string | null;
  /** The key of the tenant that is moved. */
  readonly tenantId: string | null;
  readonly startedAt: string;
  state: (typeof OPERATION_STATES)[number];
  endedAt?: string;
  progress?: Progress;
  /** It holds no text from a driver or from the app, which may be a secret. */
  result?: Result;
  error?: string;
}

export class Operation<Progress = object, Result = object> {
  readonly status: OperationStatus<Progress, Result>;
  /** Resolves once the work has passed its checks, and other instances can see it. */
  readonly accepted: Promise<void>;

  readonly #controller = new AbortController();
  #onAccepted = (): void => undefined;
  #timer: NodeJS.Timeout | undefined;
  #saving: Promise<void> | undefined;
  #endsAs: 'cancelled' | 'interrupted' = 'cancelled';

  constructor(
    private readonly stores: FleetStores,
    private readonly running: Map<Operation, Promise<unknown>>,
    readonly author: Author,
    type: OperationType,
    tenantId: string | null,
  ) {
    // Ids sort by type, then by tenant, and then by time.
    const unique = Date.now().toString(36).padStart(9, '0') + randomBytes(6).toString('hex');
    const { service, actor } = author;
    const id = `${type}~${tenantId ?? ''}~${unique}`;
    const startedAt = new Date().toISOString();
    this.status = { id, type, service, actor, tenantId, startedAt, state: 'running' };
    this.accepted = new Promise((resolve) => (this.#onAccepted = resolve));
  }

  /** Sent when the operation is cancelled, or the app closes. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get isAccepted(): boolean {
    return this.#timer !== undefined;
  }

  /** Starts to publish the operation. Work that is refused before this leaves no trace. */
  accept(): void {
    if (this.#timer || this.status.endedAt) return;
    outsideContext(() => {
      const beat = () => (this.#saving ??= this.#beat().finally(() => (this.#saving = undefined)));
      this.#timer = setInterval(() => void beat(), SAVE_INTERVAL_MS).unref();
      void beat().then(this.#onAccepted);
    });
  }

  report(progress: Progress): void {
    this.status.progress = progress;
    this.accept();
  }

  stop(reason: 'cancelled' | 'interrupted'): void {
    if (this.signal.aborted) return;
    this.#endsAs = reason;
    const why = reason === 'cancelled' ? 'An operator cancelled it.' : 'The app is shutting down.';
    this.#controller.abort(new TenancyError('DATA_SOURCE_UNAVAILABLE', why));
  }

  /** Runs the work, and publishes how it ends. The work may set another `state` than `done`. */
  run<T>(work: () => Promise<T>): Promise<T> {
    const ending = this.#run(work).finally(() => this.running.delete(this as Operation));
    this.running.set(this as Operation, ending);
    return ending;
  }

  /** Publishes an operation that has ended already. */
  record(state: OperationStatus['state']): Promise<void> {
    return this.run(() => Promise.resolve(void (this.status.state = state)));
  }

  /** Sets the state of work that has stopped for the signal. */
  endEarly(): void {
    this.status.state = this.#endsAs;
  }

  async #run<T>(work: () => Promise<T>): Promise<T> {
    const { status } = this;
    try {
      const result = await work();
      if (status.state === 'running') status.state = 'done';
      this.accept();
      return result;
    } catch (error) {
      // Whoever cancels a move also revokes it, and the move may fail of that first.
      if (this.isAccepted) await outsideContext(() => this.#hearCancellation());
      if (this.signal.aborted) this.endEarly();
      else Object.assign(status, { state: 'failed', error: shownError(error) });
      throw error;
    } finally {
      status.endedAt = new Date().toISOString();
      clearInterval(this.#timer);
      if (this.isAccepted) await outsideContext(() => this.#saveEnd());
    }
  }

  /** Progress that cannot be written must not fail the work. The next beat tries again. */
  async #beat(): Promise<void> {
    await this.#save().catch(() => undefined);
    await this.#hearCancellation();
  }

  #save(): Promise<void> {
    return this.stores.state.set('operation', this.status.id, this.status, KEEP_MS);
  }

  async #hearCancellation(): Promise<void> {
    const asked = await this.stores.state
      .get('cancellation', this.status.id)
      .catch(() => undefined);
    if (asked) this.stop('cancelled');
  }

  /** An outage may be why the work has ended, so a failure is tried again in the background. */
  async #saveEnd(retries = END_RETRIES): Promise<void> {
    await this.#saving;
    try {
      await this.#save();
      await this.stores.state.purge();
    } catch {
      if (retries > 0 && this.#endsAs !== 'interrupted')
        setTimeout(() => void this.#saveEnd(retries - 1), SAVE_INTERVAL_MS).unref();
    }
  }
}

function statusOf({ value, ageMs }: StateEntry<OperationStatus>): OperationStatus {
  const isDead = value.state === 'running' && ageMs > SILENT_MS;
  return isDead ? { ...value, state: 'interrupted' } : value;
}

export class Operations {
  readonly #running = new Map<Operation, Promise<unknown>>();

  constructor(private readonly stores: FleetStores) {}

  /** This process's operations. */
  get running(): Operation[] {
    return [...this.#running.keys()];
  }

  create<Progress, Result>(author: Author, type: OperationType, key: string | null = null) {
    return new Operation<Progress, Result>(this.stores, this.#running, author, type, key);
  }

  async get(id: string): Promise<OperationStatus | undefined> {
    const here = this.#here(id);
    if (here) return here.status;
    const entry = await outsideContext(() =>
      this.stores.state.get<OperationStatus>('operation', id),
    );
    return entry && statusOf(entry);
  }

  /** The newest operations of one type, of any service. Moves are listed for one tenant. */
  async latest(type: OperationType, key: string | null, limit: number): Promise<OperationStatus[]> {
    const query = { prefix: `${type}~${key ?? ''}~`, limit };
    const entries = await outsideContext(() =>
      this.stores.state.list<OperationStatus>('operation', query),
    );
    return entries.map((entry) => this.#here(entry.id)?.status ?? statusOf(entry));
  }

  /** Asks an operation's process to stop it. Another process hears of that within a second. */
  async cancel(id: string): Promise<void> {
    const here = this.#here(id);
    if (here) return here.stop('cancelled');
    await outsideContext(() => this.stores.state.set('cancellation', id, {}, KEEP_MS));
  }

  /** Resolves when an operation of this process has ended. */
  async ended(id: string): Promise<void> {
    const here = this.#here(id);
    await (here && this.#running.get(here))?.catch(() => undefined);
  }

  /** Stops this process's operations, and resolves when they have ended. */
  async close(): Promise<void> {
    for (const operation of this.running) operation.stop('interrupted');
    await Promise.allSettled(this.#running.values());
  }

  #here(id: string): Operation | undefined {
    return this.running.find(({ status }) => status.id === id);
  }
}
