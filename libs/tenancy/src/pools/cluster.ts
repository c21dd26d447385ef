// Opens connections to a cluster: the servers behind one configured address, whether a name or a
// proxy leads to the primary or the URL lists them. A cluster that has let one attempt time out fails
// the next ones at once, until a probe is answered. So a dead server costs one time-out in all.

import { setMaxListeners } from 'node:events';
import { withDeadline } from '../deadline';
import type { Endpoint } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import { closeConnection, isTimeout, type Opened, openConnection } from './open-connection';
import type { PoolRole } from './pool-options';
import { PrimaryFinder } from './primary-finder';

/** What a connection is opened for. A pool is one. */
export interface Target {
  readonly endpoint: Endpoint;
  readonly settings: {
    readonly engine: Engine;
    readonly role: PoolRole;
    readonly waitTimeoutMs?: number;
  };
}

interface Attempt {
  readonly target: Target;
  readonly startedAt: number;
  readonly controller: AbortController;
}

/** How long a server may be silent before it is asked whether it is still there. */
export const SUSPECT_AFTER_MS = 750;
/** The least time between two probes. */
export const PROBE_INTERVAL_MS = 500;
/** How long an attempt on a silent cluster waits for the probe. */
const PROBE_WAIT_MS = 250;
const MAX_RESTARTS = 2;

const RESTART = new Error('A later connection was answered first');

function newController(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}

export class Cluster {
  readonly #finder = new PrimaryFinder();
  /** Oldest first. */
  readonly #attempts = new Set<Attempt>();
  /** Those that have logged in to a pooler. */
  readonly #queued = new Set<Attempt>();
  readonly #probes = newController();
  #underWay = 0;
  /** The last connection led to a pooler. A full one accepts a log-in, and queues its statements. */
  #hasPooler = false;
  #heardAt = 0;
  #silence: { error: unknown; until: number } | undefined;
  #lastProbe: { startedAt: number; ended: Promise<unknown> } | undefined;

  /** For a multi-host URL, the `host:port` of the primary. */
  get primaryHost(): string | undefined {
    return this.#finder.current;
  }

  /** Whether it knows or does something that must outlast its pools. */
  get mustBeKept(): boolean {
    const isSilent = performance.now() < (this.#silence?.until ?? 0);
    return isSilent || this.#underWay > 0 || this.primaryHost !== undefined;
  }

  /** The target of an attempt that has had no answer for suspiciously long. */
  get stalled(): Target | undefined {
    const [oldest] = this.#attempts;
    const isLate = oldest && performance.now() - oldest.startedAt >= SUSPECT_AFTER_MS;
    return isLate ? oldest.target : undefined;
  }

  async connect(target: Target, onLost: () => void): Promise<Opened> {
    const { endpoint, settings } = target;
    if (this.#silence) await this.#failIfSilent(target);
    for (let restarts = 0; ; restarts++) {
      const attempt = { target, startedAt: performance.now(), controller: newController() };
      const { signal } = attempt.controller;
      const onLogin = (isPooler = false): number | undefined => {
        if (!isPooler && !this.#hasPooler) return undefined;
        this.#attempts.delete(attempt);
        this.#queued.add(attempt);
        this.heard();
        return settings.waitTimeoutMs;
      };
      const open = (host: Endpoint) =>
        openConnection(settings.engine, host, onLost, signal, onLogin);
      this.#attempts.add(attempt);
      try {
        return await this.#noting(
          target,
          endpoint.hosts ? this.#finder.connect(settings.engine, endpoint, open) : open(endpoint),
        );
      } catch (error) {
        if (signal.reason !== RESTART || restarts === MAX_RESTARTS) throw error;
      } finally {
        this.#attempts.delete(attempt);
        this.#queued.delete(attempt);
      }
    }
  }

  /** Connects and disconnects. Resolves to the host that answered. */
  async reach(target: Target): Promise<Endpoint> {
    const { connection, host } = await this.connect(target, () => undefined);
    await closeConnection(connection);
    return host;
  }

  /**
   * Runs `ask` on a short-lived connection to whichever server is the primary now. It is outside the
   * budget, which silent connections may have used up.
   * @param onPooler Called when a pooler has accepted the log-in. It may be too full to run `ask`.
   */
  probe<T>(target: Target, ask: (opened: Opened) => Promise<T>, onPooler?: () => void): Promise<T> {
    const { endpoint, settings } = target;
    const startedAt = performance.now();
    const onLogin = (): undefined => {
      if (!this.#hasPooler) return;
      this.heard();
      onPooler?.();
    };
    const open = (host: Endpoint) =>
      openConnection(settings.engine, host, () => undefined, this.#probes.signal, onLogin);
    const opening = this.#noting(
      target,
      endpoint.hosts ? this.#finder.find(settings.engine, endpoint, open) : open(endpoint),
    );
    this.#lastProbe = { startedAt, ended: opening.catch(() => undefined) };
    return opening.then((opened) => {
      // Attempts that began long before this one went to a server that is gone.
      for (const attempt of this.#attempts) {
        if (startedAt - attempt.startedAt >= PROBE_INTERVAL_MS) attempt.controller.abort(RESTART);
      }
      return ask(opened).finally(() => void closeConnection(opened.connection));
    });
  }

  /** Records that some connection has had an answer. */
  heard(): void {
    this.#heardAt = performance.now();
    this.#silence = undefined;
  }

  /** Ends the attempts and probes that are under way. */
  close(reason: Error): void {
    this.#probes.abort(reason);
    for (const { controller } of [...this.#attempts, ...this.#queued]) controller.abort(reason);
  }

  /** Takes the end of an attempt as news of the cluster. */
  async #noting({ endpoint, settings }: Target, opening: Promise<Opened>): Promise<Opened> {
    const startedAt = performance.now();
    this.#underWay++;
    try {
      const opened = await opening;
      const { server } = opened.connection;
      this.#hasPooler = server !== undefined && server.backend === undefined;
      this.heard();
      return opened;
    } catch (error) {
      if (!isTimeout(error)) this.#silence = undefined;
      else if (this.#heardAt < startedAt) {
        // That lasts until a probe which starts now has timed out too.
        const lastsMs = (settings.engine.connectTimeoutMs?.(endpoint.options) ?? 0) + 1_000;
        this.#silence = { error, until: performance.now() + lastsMs };
      }
      throw error;
    } finally {
      this.#underWay--;
    }
  }

  async #failIfSilent(target: Target): Promise<void> {
    const now = performance.now();
    if (now > (this.#silence?.until ?? 0)) return void (this.#silence = undefined);
    if (now - (this.#lastProbe?.startedAt ?? -Infinity) >= PROBE_INTERVAL_MS)
      this.probe(target, () => Promise.resolve()).catch(() => undefined);
    const { startedAt = 0, ended } = this.#lastProbe ?? {};
    const waitMs = startedAt + PROBE_WAIT_MS - now;
    if (ended && waitMs > 0) await withDeadline(ended, waitMs, () => undefined);
    if (this.#silence) throw this.#silence.error;
  }
}
