// Compares all placements of one run or boot with each other, once all have been migrated. The first to be
// migrated may be the one that lacks something.

import type { NamedDataSource, Pinned } from '../sources/named-data-source';
import { Comparison, type Verdict } from './drift';
import { askPeers, readLocked, settle } from './drift-check';
import type { Reading } from './run-record';

export class RunComparison {
  readonly #bySource = new Map<NamedDataSource, Comparison>();
  readonly #readings = new Map<Pinned, Reading>();

  async add(pinned: Pinned, known: Reading | undefined): Promise<void> {
    const reading = known ?? (await readLocked(pinned));
    if (reading) this.#readings.set(pinned, this.#of(pinned.source).add(reading));
  }

  get placements(): Pinned[] {
    return [...this.#readings.keys()];
  }

  /** For a run of only some tenants. */
  async addOthers(): Promise<void> {
    for (const [source, comparison] of this.#bySource) {
      const own = this.placements.filter((pinned) => pinned.source === source);
      await askPeers(comparison, source, own);
    }
  }

  /** Resolves to nothing for a placement that is not at this release's migrations. */
  async verdictOn(pinned: Pinned): Promise<Verdict | undefined> {
    const reading = this.#readings.get(pinned);
    return reading && settle(this.#of(pinned.source), pinned, reading);
  }

  #of(source: NamedDataSource): Comparison {
    if (!this.#bySource.has(source)) this.#bySource.set(source, new Comparison(source));
    return this.#bySource.get(source) as Comparison;
  }
}
