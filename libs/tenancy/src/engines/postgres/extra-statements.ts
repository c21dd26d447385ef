// The library's own statements that share a round trip with the caller's.

export interface ExtraStatement {
  text: string;
  values?: string[];
  /** Takes each row of its result, as text. */
  onRow?: (fields: readonly (string | null)[]) => unknown;
}

/** The statements to send before and after the caller's, in the same round trip. */
export interface ExtraStatements {
  before: readonly ExtraStatement[];
  after: readonly ExtraStatement[];
  /**
   * Joins all into one simple query. The caller's text may then hold several statements, but no
   * parameters.
   */
  asText: boolean;
  /** The last statement only reads the log position, so its failure does not undo the commit. */
  endsWithPosition?: boolean;
  /**
   * Sends Sync only once all have succeeded. After an error the socket is closed instead, which makes
   * a pooler drop its backend.
   */
  holdsSync?: boolean;
}
