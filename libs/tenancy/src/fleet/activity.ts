// Counts each tenant's statements in this process, over the last minute.

const KEPT_SAMPLES = 12;
/** Tenants beyond this number in one sample count only in its total. */
const MAX_TENANTS = 20_000;
const LISTED_TENANTS = 10;

export interface TenantActivity {
  tenantId: string;
  statements: number;
}

export class Activity {
  #current = new Map<string, number>();
  #total = 0;
  readonly #earlier: Map<string, number>[] = [];

  count(tenantId: string): void {
    const counts = this.#current;
    const count = counts.get(tenantId);
    if (count !== undefined || counts.size < MAX_TENANTS) counts.set(tenantId, (count ?? 0) + 1);
    this.#total++;
  }

  /** Ends the current sample, and returns how many statements it had. */
  sample(): number {
    const total = this.#total;
    this.#earlier.unshift(this.#current);
    this.#earlier.splice(KEPT_SAMPLES);
    [this.#current, this.#total] = [new Map<string, number>(), 0];
    return total;
  }

  busiest(): TenantActivity[] {
    return busiestOf([this.#current, ...this.#earlier].flatMap((counts) => [...counts]));
  }
}

/** Adds up each tenant's counts, and keeps the highest. */
export function busiestOf(counts: [tenantId: string, statements: number][]): TenantActivity[] {
  const sums = new Map<string, number>();
  for (const [tenantId, count] of counts) sums.set(tenantId, (sums.get(tenantId) ?? 0) + count);
  return [...sums]
    .sort(([, a], [, b]) => b - a)
    .slice(0, LISTED_TENANTS)
    .map(([tenantId, statements]) => ({ tenantId, statements }));
}
