// Random choices that a seed repeats, for property and fuzz tests.
import { createHash } from 'node:crypto';

export class Random {
  #state: number;

  constructor(seed: number | string) {
    this.#state = createHash('sha256').update(String(seed)).digest().readUInt32LE() || 1;
  }

  /** From 0 up to 1, by Marsaglia's xorshift. */
  fraction(): number {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return (this.#state >>> 0) / 2 ** 32;
  }

  /** Both ends are included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  pick<T>(items: readonly T[]): T {
    if (items.length === 0) throw new Error('There is nothing to pick from');
    return items[this.between(0, items.length - 1)] as T;
  }

  list<T>(least: number, most: number, make: (index: number) => T): T[] {
    return Array.from({ length: this.between(least, most) }, (_, index) => make(index));
  }
}

/** A positive integer from the environment. */
export function countIn(variable: string): number | undefined {
  const text = process.env[variable];
  if (text && !/^[1-9]\d*$/.test(text)) throw new Error(`${variable} must be a positive integer`);
  return text ? Number(text) : undefined;
}

/** The seeds of a test's runs, which `<prefix>_SEED` and `<prefix>_RUNS` change. */
export function seedsOf(prefix: string, runs: number, seed = 1): number[] {
  const first = countIn(`${prefix}_SEED`) ?? seed;
  return Array.from({ length: countIn(`${prefix}_RUNS`) ?? runs }, (_, index) => first + index);
}
