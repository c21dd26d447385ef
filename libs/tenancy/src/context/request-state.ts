/** A point in a primary's log that a replica must have reached to serve this unit. */
export interface WritePosition {
  /** Empty when the primary could not tell, in which case no replica qualifies. */
  readonly position: string;
  readonly expiresAt: number;
}

/** What the routes of one request, message or job share. */
export class RequestState {
  /** By server id: this unit's own writes, and those that its consistency token names. */
  positions: Map<string, WritePosition> | undefined;
  /** How often a position was noted. */
  writes = 0;
  /** It has used `switchTo` or a pinned DataSource, so it may hold another tenant's entities on purpose. */
  switchedTenant = false;
  /** The `Admission` of the app that received it. */
  authorizer: object | undefined;

  constructor(public request?: unknown) {}

  wrote(server: string, position: WritePosition): void {
    (this.positions ??= new Map()).set(server, position);
    this.writes++;
  }
}
