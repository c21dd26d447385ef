/** A point in a primary's log that a replica must have reached to serve this unit. */
export interface WritePosition {
  /** Empty when the primary could not tell, in which case no replica qualifies. */
  readonly position: string;
  readonly expiresAt: number;
}

/** What the routes of one request, message or job share. */
export class UnitOfWork {
  /** By server id: this unit's own writes, and those that its consistency token names. */
  positions: Map<string, WritePosition> | undefined;
  onWrite: (() => void) | undefined;

  constructor(public request?: unknown) {}

  wrote(server: string, position: WritePosition): void {
    (this.positions ??= new Map()).set(server, position);
    this.onWrite?.();
  }
}
