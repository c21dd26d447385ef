// Finds the primary among the hosts of a multi-host URL. All are asked at once, so a silent one
// delays nothing. A host on a timeline that a promotion has ended is never chosen again.

import { setTimeout as sleep } from 'node:timers/promises';
import { Logger } from '@nestjs/common';
import { answerWithin } from '../deadline';
import type { Endpoint, Host } from '../engines/endpoint';
import type { Engine } from '../engines/engine';
import type { ServerStatus } from '../engines/server-view';
import { describeError, TenancyError } from '../errors';
import { closeConnection, isTimeout, type Opened } from './open-connection';

/** A host that takes writes. */
interface Candidate extends Opened {
  readonly status: ServerStatus | undefined;
}

/** How long the other hosts have to show a better claim, once one takes writes. */
const OTHERS_MS = 250;
/** The least time from a search that found no primary to the next. */
const PAUSE_MS = 100;
const STATUS_TIMEOUT_MS = 3_000;

const logger = new Logger('Tenancy');

function endpointAt(endpoint: Endpoint, { server, host, port }: Host): Endpoint {
  const options = { ...endpoint.options, hosts: undefined, host, port };
  return { ...endpoint, server, hosts: undefined, options };
}

export class PrimaryFinder {
  /** The `host:port` that was chosen last. */
  current: string | undefined;
  /** The latest timeline of each replicated system. */
  readonly #timelines = new Map<string, number>();
  /** Hosts that took writes beside the primary. That they do is no sign of a promotion. */
  readonly #alsoWritable = new Set<string>();
  /** The search that attempts share, or each statement of an outage would connect to every host. */
  #search: { ended: Promise<void>; end(error?: Error): void } | undefined;
  #failedAt = -Infinity;

  /** Connects to the current primary, or else looks for one. */
  async connect(
    engine: Engine,
    endpoint: Endpoint,
    open: (host: Endpoint) => Promise<Opened>,
    mayJoin = true,
  ): Promise<Opened> {
    const { current } = this;
    const known = endpoint.hosts?.find(({ server }) => server === current);
    const attempt = known && open(endpointAt(endpoint, known));
    const opened = await attempt?.catch((error: unknown) => {
      if (engine.refusedByServer?.(error)) throw error;
    });
    if (opened?.connection.server?.writable) return opened;
    if (mayJoin && (this.#search || this.current !== current)) {
      if (opened) void closeConnection(opened.connection);
      await this.#search?.ended;
      return this.connect(engine, endpoint, open, false);
    }
    // The host that was just tried has had its turn.
    const openOnce = (host: Endpoint) => (host.server === current && attempt) || open(host);
    return this.#lead(engine, endpoint, openOnce);
  }

  /** Runs a search that other attempts wait for. They share its failure, unless that is a refusal. */
  async #lead(
    engine: Engine,
    endpoint: Endpoint,
    open: (host: Endpoint) => Promise<Opened>,
  ): Promise<Opened> {
    let end!: (error?: Error) => void;
    const ended = new Promise<void>((resolve, reject) => {
      end = (error) => {
        if (this.#search?.ended === ended) this.#search = undefined;
        return error ? reject(error) : resolve();
      };
    });
    ended.catch(() => undefined);
    const search = (this.#search ??= { ended, end });
    try {
      const pauseMs = this.#failedAt + PAUSE_MS - performance.now();
      if (pauseMs > 0) await sleep(pauseMs);
      return await this.find(engine, endpoint, open);
    } catch (error) {
      const isShared = this.#search === search && !engine.refusedByServer?.(error);
      if (isShared) this.#failedAt = performance.now();
      search.end(isShared ? (error as Error) : undefined);
      throw error;
    }
  }

  /** Asks every host. Resolves to a connection to the primary, and closes the others. */
  async find(
    engine: Engine,
    endpoint: Endpoint,
    open: (host: Endpoint) => Promise<Opened>,
  ): Promise<Opened> {
    const answers = (endpoint.hosts ?? []).map((host) =>
      open(endpointAt(endpoint, host)).then((opened) => this.#examine(opened)),
    );
    const [best] = (await this.#candidates(answers)).sort((a, b) => this.#compare(a, b));
    for (const answer of answers) {
      void answer.then(
        (other) => other !== best && this.#passOver(other),
        () => undefined,
      );
    }
    if (!best) throw noPrimary(engine, endpoint, await Promise.allSettled(answers));
    const { server } = best.host;
    if (this.current && this.current !== server)
      logger.warn(`The primary is now ${server}, in place of ${this.current}`);
    this.current = server;
    this.#search?.end();
    this.#alsoWritable.delete(server);
    return best;
  }

  /** Rejects, and closes the connection, unless its host may be the primary. */
  async #examine({ connection, host }: Opened): Promise<Candidate> {
    try {
      const asked = connection.server?.writable ? connection.server.status() : undefined;
      const status = asked && (await answerWithin(asked, STATUS_TIMEOUT_MS));
      if (!status?.writable) {
        this.#alsoWritable.delete(host.server);
        throw new Error('It is read-only');
      }
      const { system, timeline } = status;
      if (system && timeline) {
        if (timeline < (this.#timelines.get(system) ?? 0))
          throw new Error('It takes writes, but another server was promoted in its place');
        this.#timelines.set(system, timeline);
      }
      return { connection, host, status };
    } catch (error) {
      void closeConnection(connection);
      throw error;
    }
  }

  /** The hosts that take writes, in the URL's order: of all, or of those that answered in time. */
  async #candidates(answers: Promise<Candidate>[]): Promise<Candidate[]> {
    const found: (Candidate | undefined)[] = [];
    let timer: NodeJS.Timeout | undefined;
    await new Promise<unknown>((resolve) => {
      const noted = answers.map(async (answer, index) => {
        const { host, status } = (found[index] = await answer);
        if (!this.#alsoWritable.has(host.server) && !status?.replaying)
          timer ??= setTimeout(resolve, OTHERS_MS);
      });
      void Promise.allSettled(noted).then(resolve);
    });
    clearTimeout(timer);
    return found.filter((candidate) => candidate !== undefined);
  }

  /** The later timeline comes first, then the current primary, then one that is no replica. */
  #compare(a: Candidate, b: Candidate): number {
    const by = (measure: (candidate: Candidate) => number | boolean | undefined) =>
      Number(measure(b) ?? 0) - Number(measure(a) ?? 0);
    return (
      (a.status?.system === b.status?.system ? by(({ status }) => status?.timeline) : 0) ||
      by(({ host }) => host.server === this.current) ||
      by(({ status }) => !status?.replaying)
    );
  }

  #passOver({ connection, host }: Candidate): void {
    if (host.server !== this.current) this.#alsoWritable.add(host.server);
    void closeConnection(connection);
  }
}

/** A server's refusal, such as of a missing database, or else an error with each host's reason. */
function noPrimary(
  engine: Engine,
  { hosts = [] }: Endpoint,
  answers: PromiseSettledResult<unknown>[],
): unknown {
  const errors = answers.map((answer) => (answer as PromiseRejectedResult).reason as unknown);
  const refusal = errors.find((error) => engine.refusedByServer?.(error));
  if (refusal) return refusal;
  const reasons = hosts.map(({ server }, index) => `${server}: ${describeError(errors[index])}`);
  const code = errors.some(isTimeout) ? 'ETIMEDOUT' : undefined;
  return new TenancyError('DATA_SOURCE_UNAVAILABLE', 'None of the hosts in the URL takes writes.', {
    cause: Object.assign(new Error(reasons.join('; ')), { code }),
  });
}
