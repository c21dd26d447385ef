// A worker that injects nothing takes jobs as soon as Nest has made it, perhaps before the library
// has its options. This holds those jobs until the boot can give them their tenant.

import { around } from '../scoping/scoping';

export class EarlyWorkers {
  readonly #held = new WeakSet<object>();
  #release: (() => void) | undefined;
  readonly released = new Promise<void>((resolve) => (this.#release = resolve));

  /** Holds a worker of BullMQ, or a queue of Bull. Other objects are left alone. */
  hold(found: object): void {
    if (!this.#release || !('processJob' in found && 'getNextJob' in found)) return;
    if (this.#held.has(found) || !Object.isExtensible(found)) return;
    this.#held.add(found);
    around(found, 'processJob', (proceed, ...args: unknown[]) =>
      this.#release ? this.released.then(() => proceed(...args)) : proceed(...args),
    );
  }

  release(): void {
    this.#release?.();
    this.#release = undefined;
  }
}
