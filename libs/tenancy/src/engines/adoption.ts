// What `tenancy adopt` asks of an engine: the roles' rights, and the DDL that gives existing tables
// their tenant column.

import type { AdminSession } from './administration';
import type { ConnectionOptions } from './endpoint';

export interface Key {
  readonly name: string;
  readonly columns: readonly string[];
  readonly unique: boolean;
  /** It is a constraint, and not only an index. */
  readonly isConstraint?: boolean;
  /** The condition of a partial index. */
  readonly where?: string;
}

/** A tenant column that a table lacks, with the keys that change along with it. */
export interface NewColumn {
  readonly table: string;
  readonly column: string;
  /** Its type, and the default that fills it. */
  readonly definition: string;
  readonly added: readonly Key[];
  readonly dropped: readonly Key[];
  /** An index for each foreign key that has no other than a dropped one. MySQL insists on it. */
  readonly forForeignKeys: readonly Key[];
}

export interface Adoption {
  /** What the admin role lacks, to take these tables over or to make the next tenant's. */
  missingRights(admin: AdminSession): Promise<string[]>;
  hasRole(admin: AdminSession, name: string): Promise<boolean>;
  mayCreateRole(admin: AdminSession): Promise<boolean>;
  /** Why a role that is created now could not log in with these options, and the fix. */
  loginProblem?(admin: AdminSession, login: ConnectionOptions): Promise<string | undefined>;
  /** The statement that creates a runtime role. `password` is SQL already. */
  createRole(name: string, password: string | undefined): string;
  /** A password as SQL, in the form that reveals least in the server's log. */
  password(text: string): string;
  addColumn(column: NewColumn): { up: string[]; down: string[] };
}
