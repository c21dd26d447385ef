// What a placement holds, as its catalog says: mapped or not, and whoever owns it. Only the objects
// of extensions and of the library are left out. Each engine has one reader for it.
import { digest } from './digest';
import type { Table, TableName } from './transfer/tables';

export interface Inventory {
  readonly tables: readonly Table[];
  /** The tables of TypeORM and of the library. */
  readonly bookkeeping: readonly Table[];
  readonly sequences: readonly Sequence[];
  readonly objects: readonly SchemaObject[];
  /** The database's own. */
  readonly encoding: Encoding;
}

/** As much of an inventory as tells whether two placements have the same tables. */
export interface Outline extends Pick<Inventory, 'objects'> {
  readonly tables: readonly Pick<Table, 'name' | 'schema' | 'columns' | 'foreignKeys'>[];
  readonly sequences: readonly Pick<Sequence, 'name' | 'ownedBy'>[];
}

/** A character set and a collation. On PostgreSQL, the collation is options of CREATE DATABASE. */
export interface Encoding {
  readonly charset: string;
  readonly collation: string;
}

/** The numbers are integers in decimal. */
export interface SequenceOptions {
  readonly start: string;
  readonly step: string;
  readonly min: string;
  readonly max: string;
  readonly cycle: boolean;
}

/** A sequence, or MySQL's AUTO_INCREMENT counter. */
export interface Sequence extends SequenceOptions {
  /** The same in every placement: `<table>.<column>` if a column owns it, and else its own name. */
  readonly name: string;
  /** Absent for a counter, which is a part of its table. */
  readonly relation?: TableName;
  /** The admin role may not alter it. */
  readonly isForeign?: boolean;
  /** A table outside the placement whose default takes numbers from it. */
  readonly usedOutside?: string | null;
  readonly ownedBy?: { readonly table: string; readonly column: string };
}

/** Anything that holds no rows of the tenant's, such as a view, a routine, a trigger or an index. */
export interface SchemaObject {
  /** As a message names it. */
  readonly kind: string;
  readonly name: string;
  /** The table that it is a part of. */
  readonly table?: string;
  /** For a view: the tables and views that it reads. */
  readonly reads?: readonly string[];
  /** The library gives each placement its own. */
  readonly isProvided?: boolean;
  /** A view's query, a routine's or a trigger's body, or an index's columns. */
  readonly definition: string;
}

/** The kinds of objects whose names the server may choose. */
export const KNOWN_BY_DEFINITION = ['index', 'unique index', 'constraint'];

/**
 * Of a definition, without what differs between placements and between versions of a server.
 * @param names Further words to leave out.
 */
export function definitionDigest(definition: string, names: readonly unknown[] = []): string {
  // PostgreSQL moves a condition's casts to text when it reads its own spelling, as from a dump.
  const words = definition
    .replace(/::(?:text|character varying)(?:\[\])?/g, '')
    .replace(/(?:"[^"]*"|`[^`]*`|\b[a-z_][\w$]*)\.(?=["`a-z_])|\b_(?:utf8\w*|latin1)(?=\\?')/gi, '')
    .match(/[\w$~-]+|[^\s"`()]/g);
  return digest(words?.filter((word) => !names.includes(word)));
}

/** Servers spell some names in several ways. */
export function isSameEncoding(one: Encoding, other: Encoding): boolean {
  const plain = ({ charset, collation }: Encoding) =>
    `${charset} ${collation}`
      .toLowerCase()
      .replaceAll('utf-8', 'utf8')
      .replaceAll('utf8mb3', 'utf8')
      .replaceAll('posix', 'c');
  return plain(one) === plain(other);
}
