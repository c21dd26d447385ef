// The replica servers of one data source: which are healthy, and which serves the next read.

import type { Endpoint } from '../engines/endpoint';
import { TenancyError } from '../errors';
import { createWarnOnce } from '../warn-once';
import { type MonitorSettings, ReplicaMonitor, type ReplicaState } from './replica-monitor';

/** A replica that is in the rotation, as a strategy sees it. */
export interface ReplicaCandidate {
  /** `host:port` */
  readonly server: string;
  /** From its entry in `replicas`. */
  readonly weight: number;
  /** Statements that hold or wait for a connection to it. */
  readonly busy: number;
  /** How far behind the primary it was at its last check. */
  readonly lagMs: number;
}

/**
 * How a replica is chosen among the healthy ones. A function returns one of its candidates.
 *
 * @example
 * ```ts
 * const freshest: ReplicaStrategy = (all) => all.reduce((a, b) => (b.lagMs < a.lagMs ? b : a));
 * ```
 */
export type ReplicaStrategy =
  | 'round-robin'
  | 'weighted'
  | 'least-busy'
  | ((candidates: readonly ReplicaCandidate[]) => ReplicaCandidate);

/** One replica server, at its last check. */
export interface ReplicaStats {
  /** The data source's name. */
  source: string;
  /** `host:port` */
  server: string;
  /** Whether it serves reads. */
  state: ReplicaState;
  /** How far behind the primary it is. */
  lagMs: number;
  /** Present while it is `down` because it does not follow the current primary. */
  detached?: true;
}

export interface Replica {
  readonly endpoint: Endpoint;
  readonly weight: number;
}

export interface ReplicaChoice extends ReplicaCandidate {
  readonly endpoint: Endpoint;
  readonly monitor: ReplicaMonitor;
}

export class ReplicaSet {
  readonly #monitors = new Map<string, ReplicaMonitor>();
  /**
   * Smooth weighted round-robin. At each read all gain their weight, and the highest loses the
   * total.
   */
  readonly #credit = new WeakMap<ReplicaMonitor, number>();

  readonly #settings: MonitorSettings;

  constructor(
    settings: Omit<MonitorSettings, 'warnOnce'>,
    private readonly strategy: ReplicaStrategy,
    private readonly busy: (endpoint: Endpoint) => number,
  ) {
    this.#settings = { ...settings, warnOnce: createWarnOnce() };
  }

  monitorOf(primary: Endpoint, replica: Endpoint): ReplicaMonitor {
    const key = `${primary.server} ${replica.server}`;
    let monitor = this.#monitors.get(key);
    if (!monitor || monitor.stopped) {
      for (const [name, { stopped }] of this.#monitors) if (stopped) this.#monitors.delete(name);
      monitor = new ReplicaMonitor(primary, replica, this.#settings);
      this.#monitors.set(key, monitor);
    }
    monitor.keepRunning();
    return monitor;
  }

  /** The healthy replicas, with the strategy's choice first. */
  async ranked(primary: Endpoint, replicas: readonly Replica[]): Promise<ReplicaChoice[]> {
    const fit: ReplicaChoice[] = [];
    const monitors = replicas.map(({ endpoint }) => this.monitorOf(primary, endpoint));
    for (const [index, { endpoint, weight }] of replicas.entries()) {
      const monitor = monitors[index] as ReplicaMonitor;
      if (monitor.state === 'checking') await monitor.checked;
      if (monitor.state !== 'healthy') continue;
      const { server, lagMs } = monitor;
      fit.push({ endpoint, monitor, server, weight, lagMs, busy: this.busy(endpoint) });
    }
    if (fit.length === 0) return fit;
    const first = this.#choose(fit);
    return [first, ...fit.filter((choice) => choice !== first)];
  }

  stats(source: string): ReplicaStats[] {
    return [...this.#monitors.values()]
      .filter(({ stopped }) => !stopped)
      .map(({ server, state, lagMs, detached }) => ({
        source,
        server,
        state,
        lagMs,
        ...(detached && { detached: true as const }),
      }));
  }

  stop(): void {
    for (const monitor of this.#monitors.values()) monitor.stop();
  }

  #choose(fit: ReplicaChoice[]): ReplicaChoice {
    const { strategy } = this;
    if (strategy === 'weighted') return this.#nextInTurn(fit, ({ weight }) => weight);
    if (strategy === 'round-robin') return this.#nextInTurn(fit, () => 1);
    if (strategy === 'least-busy') {
      const least = Math.min(...fit.map(({ busy }) => busy));
      return this.#nextInTurn(
        fit.filter(({ busy }) => busy === least),
        () => 1,
      );
    }
    // The app's function gets copies, which hold no connection details.
    const candidates = fit.map(({ server, weight, busy, lagMs }) => ({
      server,
      weight,
      busy,
      lagMs,
    }));
    const chosen = fit[candidates.indexOf(strategy(candidates))];
    if (chosen) return chosen;
    throw new TenancyError(
      'OPTIONS_INVALID',
      'replicaStrategy returned none of the candidates that it was given. Return one of them.',
    );
  }

  #nextInTurn(
    choices: ReplicaChoice[],
    weightOf: (choice: ReplicaChoice) => number,
  ): ReplicaChoice {
    const creditOf = ({ monitor }: ReplicaChoice) => this.#credit.get(monitor) ?? 0;
    let total = 0;
    for (const choice of choices) {
      total += weightOf(choice);
      this.#credit.set(choice.monitor, creditOf(choice) + weightOf(choice));
    }
    const next = choices.reduce((best, choice) =>
      creditOf(choice) > creditOf(best) ? choice : best,
    );
    this.#credit.set(next.monitor, creditOf(next) - total);
    return next;
  }
}
