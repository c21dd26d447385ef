import { lookup, Resolver } from 'node:dns/promises';
import { isIPv6 } from 'node:net';
import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { outsideContext } from '../../context/context';
import { answerWithin, withDeadline } from '../../deadline';
import { describeError } from '../../errors';

export interface Instance {
  readonly origin: string;
  /** From its SRV record. Lower numbers are tried first. */
  readonly priority: number;
}

interface Answer {
  instances: Promise<Instance[]>;
  freshUntil: number;
}

const MAX_NAMES = 10_000;
const LOOKUP_TIMEOUT_MS = 5_000;
/** How long a call waits for a new DNS answer before it uses the old one. */
const REFRESH_WAIT_MS = 250;

function noneIfUnknown(error: NodeJS.ErrnoException): never[] {
  if (error.code === 'ENOTFOUND' || error.code === 'ENODATA') return [];
  throw error;
}

/** Resolves an address to the instances behind it, and caches the DNS answers. */
export class AddressBook {
  readonly #answers = new LRUCache<string, Answer>({ max: MAX_NAMES });
  readonly #resolver = new Resolver({ timeout: 1_000, tries: 2 });

  constructor(
    private readonly refreshMs: number,
    private readonly servers: readonly string[],
  ) {
    if (servers.length > 0) this.#resolver.setServers(servers);
  }

  async instancesAt(address: URL): Promise<Instance[]> {
    if (!address.protocol.includes('+')) return [{ origin: address.origin, priority: 0 }];
    const known = this.#answers.get(address.href);
    if (known && Date.now() < known.freshUntil) return known.instances;
    return outsideContext(() => this.#refresh(address, known?.instances));
  }

  close(): void {
    this.#resolver.cancel();
  }

  #refresh(address: URL, old: Promise<Instance[]> | undefined): Promise<Instance[]> {
    const fresh = answerWithin(this.#resolve(address), LOOKUP_TIMEOUT_MS).catch(
      (error: unknown) => {
        new Logger('Tenancy').warn(`Could not resolve ${address.href}: ${describeError(error)}`);
        return old ?? [];
      },
    );
    const answer: Answer = {
      instances: old
        ? withDeadline<Instance[] | undefined>(fresh, REFRESH_WAIT_MS, () => undefined).then(
            (got) => got ?? old,
          )
        : fresh,
      freshUntil: Infinity,
    };
    this.#answers.set(address.href, answer);
    void fresh.then(() => {
      answer.instances = fresh;
      answer.freshUntil = Date.now() + this.refreshMs;
    });
    return answer.instances;
  }

  async #resolve({ protocol, hostname, port }: URL): Promise<Instance[]> {
    const targets =
      protocol === 'srv+http:'
        ? await this.#resolver.resolveSrv(hostname).catch(noneIfUnknown)
        : [{ name: hostname, port: port || 80, priority: 0 }];
    const found = targets.map(async ({ name, port, priority }) =>
      (await this.#addressesOf(name).catch(noneIfUnknown)).map((ip) => ({
        origin: new URL(`http://${isIPv6(ip) ? `[${ip}]` : ip}:${port}`).origin,
        priority,
      })),
    );
    // DNS servers shuffle their answers, which would upset the rotation.
    return (await Promise.all(found)).flat().sort((a, b) => a.origin.localeCompare(b.origin));
  }

  async #addressesOf(host: string): Promise<string[]> {
    // An SRV record with no target says that the service is not offered.
    if (host === '') return [];
    if (this.servers.length > 0) return this.#resolver.resolve4(host);
    // Only the system's resolver knows the hosts file and Kubernetes' search domains.
    const found = await lookup(host, { all: true });
    const v4 = found.filter(({ family }) => family === 4);
    return (v4.length > 0 ? v4 : found).map(({ address }) => address);
  }
}
