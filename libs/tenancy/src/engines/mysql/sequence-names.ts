// Lets a row tenant use a MariaDB SEQUENCE by its name. The tenant's current database is the view
// database, where no view can stand for a sequence, so the name gets its own database's.

import { identifier } from './quoting';
import { withTokens } from './sql-tokens';

const MAY_NAME_SEQUENCE = /val(?:\s*\(|ue\s+for\b)/i;
const BEFORE_SEQUENCE = /^(?:(?:next|last|set)val \(|value for)$/;

export function withSequencesIn(database: string, text: string): string {
  if (!MAY_NAME_SEQUENCE.test(text)) return text;
  return withTokens(text, ({ parts }, at, all) =>
    parts.length === 1 && BEFORE_SEQUENCE.test(`${all[at - 2]?.word} ${all[at - 1]?.word}`)
      ? identifier(database, parts[0])
      : undefined,
  );
}
