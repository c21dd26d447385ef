/** When to retry a held message. A transport uses either `delayMs` or `ready`. */
export interface Hold {
  readonly reason: Error;
  /** For waiting in the broker: the length of the pause after this many earlier ones. */
  delayMs(pauses: number): number;
  /** For waiting in this process. Resolves to true when a retry is due, or false at shutdown. */
  ready(): Promise<boolean>;
}

/** What can still be done with a message that its transport has not yet counted as handled. */
export interface Receipt {
  /** Gives the message up, so that later ones can proceed. */
  discard(): void;
  /** Has it delivered again later, while other tenants' messages go on. */
  redeliver(hold: Hold): void;
}

/** The header that says why a message was parked: the code of its error. */
export const PARKED_HEADER = 'x-tenancy-parked';

/** Stores a parked message in its broker, and resolves to where. Rejects if the broker did not confirm. */
export type Keep = (code: string) => Promise<string>;

/** Runs `work` and ignores its errors: a closed channel or consumer has returned its messages. */
export function unlessClosed(work: () => unknown): void {
  try {
    work();
  } catch {
    return;
  }
}
