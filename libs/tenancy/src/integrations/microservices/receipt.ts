/** How long a message is kept back. A transport uses whichever of the two suits it. */
export interface Hold {
  readonly reason: Error;
  /** For a broker that does the waiting: the pause after this many earlier ones. */
  delayMs(pauses: number): number;
  /** For waiting here. Resolves when another try is due, or with `false` when the app closes. */
  ready(): Promise<boolean>;
}

/** What can still be done with a message that its transport has not yet counted as handled. */
export interface Receipt {
  /** Gives it up, so that those behind it go on. */
  discard(): void;
  /** Has it delivered again later, while other tenants' messages go on. */
  redeliver(hold: Hold): void;
}

/** A closed channel or consumer has already given its messages back to the broker. */
export function unlessClosed(work: () => unknown): void {
  try {
    work();
  } catch {
    return;
  }
}
