// How a product names the database or schema of a tenant's tables. There are three kinds: schemas inside a
// database (PostgreSQL), databases alone (MySQL and most others), and files (SQLite).
// The default names are stored in users' databases, so they can never change.

import { dirname, extname, join, resolve } from 'node:path';
import type { Isolation } from '../tenants/tenant';
import type { Placement } from './endpoint';

export const IN_MEMORY = ':memory:';

type Names = Pick<Placement, 'database' | 'schema'>;

/** All that decides a tenant's database and schema. */
export interface NameRequest {
  readonly isolation: Isolation;
  /** Such as `tenant_acme`. */
  readonly defaultName: string;
  /** What the tenant's record states. */
  readonly stated: Partial<Names>;
  /** What the tenant's own URL states, if it has one. */
  readonly inUrl: Partial<Names>;
  /** The data source's own. */
  readonly ofSource: Names;
}

export interface Naming {
  /** An entity's `database` option becomes part of its table's name. */
  readonly usesEntityDatabase: boolean;
  /** The schema of a data source's own tables, given the one in its options. */
  sourceSchema(stated: string | undefined): string | undefined;
  namesFor(request: NameRequest): Names;
  /** What is wrong with the names, as the end of a sentence that starts with an option's path. */
  problemWith(placement: Placement): string | undefined;
  /** The database that a pool of schema and row tenants connects to. */
  sharedPoolDatabase(database: string | undefined): string | undefined;
  /** What stands for the server of a database that has none. `scope` parts those in memory. */
  inProcessServer?(database: string | undefined, scope: string): string;
  /** TypeORM's options without those that would tie entity metadata to one placement. */
  withoutPlacement(options: Partial<Names>): object;
  /** The properties by which TypeORM's driver, in DDL, takes a placement for its own. */
  driverNames(placement: Placement): object;
  /** The schema or database names that a tenant's generated migration may have in place of its own. */
  foreignQualifiers(placement: Placement, ofSource: Placement): (string | undefined)[];
}

const RESERVED =
  /^(pg_.*|information_schema|performance_schema|mysql|sys|template[01]|tenancy_(support|extensions|outbox))$/i;
/** TypeORM writes a table's qualifier into its DDL without escaping these. */
const UNSAFE_IN_QUALIFIER = /["'`.\\?]/;

/** TypeORM splits a table's path at dots. No id holds a "~", so names stay distinct. */
function asQualifier(name: string): string {
  return name.replaceAll('.', '~');
}

function tooLong(field: string, maxBytes: number, option = field): string {
  return ` would have a ${field} name of more than ${maxBytes} bytes, or too long for the server's disk. Use a shorter id. Or: Set ${option} to another name.`;
}

function notAllowed(field: string, option = field): string {
  return `.${field} is reserved, or holds a dot, a quote, a backslash or "?". Set ${option} to another name.`;
}

/** A database holds schemas, and a connection stays in one database. */
export function schemaNaming(maxBytes: number, defaultSchema: string): Naming {
  return {
    usesEntityDatabase: false,
    withoutPlacement: ({ database, schema, ...others }) => others,
    sourceSchema: (stated) => stated || defaultSchema,
    sharedPoolDatabase: (database) => database,

    namesFor: ({ isolation, defaultName, stated, inUrl, ofSource }) => ({
      database:
        stated.database ??
        inUrl.database ??
        (isolation === 'database' ? defaultName : ofSource.database),
      schema:
        stated.schema ??
        inUrl.schema ??
        (isolation === 'schema' ? asQualifier(defaultName) : ofSource.schema),
    }),

    problemWith({ database = '', schema = '' }) {
      if (Buffer.byteLength(database) > maxBytes) return tooLong('database', maxBytes);
      if (RESERVED.test(database)) return notAllowed('database');
      if (Buffer.byteLength(schema) > maxBytes) return tooLong('schema', maxBytes);
      return RESERVED.test(schema) || UNSAFE_IN_QUALIFIER.test(schema)
        ? notAllowed('schema')
        : undefined;
    },

    // A shared data source's entities may name its schema, and then TypeORM's DDL must too.
    driverNames: ({ isolation, database, schema, followsPath }) => ({
      database,
      schema,
      searchSchema: isolation || followsPath ? schema : defaultSchema,
    }),

    foreignQualifiers: ({ isolation }, ofSource) =>
      isolation === 'schema' ? [ofSource.schema, defaultSchema] : [ofSource.schema],
  };
}

/** A tenant's schema is a database, and each lease chooses the one that it needs. */
export function databaseNaming(maxBytes: number): Naming {
  return {
    usesEntityDatabase: true,
    withoutPlacement: ({ database, ...others }) => others,
    sourceSchema: () => undefined,
    sharedPoolDatabase: () => undefined,

    namesFor({ isolation, defaultName, stated, inUrl, ofSource }) {
      const named =
        isolation === 'schema'
          ? (stated.schema ?? stated.database)
          : (stated.database ?? inUrl.database);
      const byDefault = isolation === 'row' ? ofSource.database : asQualifier(defaultName);
      return { database: named ?? byDefault, schema: undefined };
    },

    problemWith({ isolation, database }) {
      if (!database) return " has no database. Name one in the source's url.";
      const option = isolation === 'schema' ? 'schema' : 'database';
      // MySQL names a folder after the database, with five bytes for each special character.
      const fitsOnDisk = database.replace(/\W/g, '@0000').length <= 255;
      if (Buffer.byteLength(database) > maxBytes || !fitsOnDisk)
        return tooLong('database', maxBytes, option);
      return RESERVED.test(database) || UNSAFE_IN_QUALIFIER.test(database)
        ? notAllowed('database', option)
        : undefined;
    },

    driverNames: ({ database }) => ({ database }),
    foreignQualifiers: (_placement, ofSource) => [ofSource.database],
  };
}

/** A tenant's database is a file beside the data source's own, or is in memory if that one is. */
export const fileNaming: Naming = {
  usesEntityDatabase: true,
  // The driver insists on a database, though the routed DataSource never opens it.
  withoutPlacement: (options) => ({ database: IN_MEMORY, ...options }),
  sourceSchema: () => undefined,
  sharedPoolDatabase: (database) => database,

  namesFor({ defaultName, stated, inUrl, ofSource: { database: own } }) {
    const byDefault =
      own && own !== IN_MEMORY ? join(dirname(own), defaultName + extname(own)) : IN_MEMORY;
    return { database: stated.database ?? inUrl.database ?? byDefault, schema: undefined };
  },

  problemWith: () => undefined,
  inProcessServer: (file = IN_MEMORY, scope) =>
    file === IN_MEMORY ? IN_MEMORY + scope : resolve(file),
  driverNames: () => ({}),
  foreignQualifiers: () => [],
};
