// Refuses the package typeorm-transactional. It swaps each repository's manager for that of its own
// transaction, whatever the current tenant is, and with `patch: false` raw SQL escapes its rollback.

import { Logger } from '@nestjs/common';
import { type DataSource, Repository } from 'typeorm';
import { TenancyError } from '../errors';

/** The property that `addTransactionalDataSource()` sets last, with or without `patch`. */
const REGISTERED_AS = '@transactional/data-source';
/** Where a repository keeps its manager, once `initializeTransactionalContext()` has run. */
const KEPT_MANAGER = '@transactional/entity-manager';

const SWAP =
  'Import Transactional from nestjs-typeorm-tenancy instead, or use @nestjs-cls/transactional, and remove initializeTransactionalContext() and addTransactionalDataSource().';

function refusal(): TenancyError {
  return new TenancyError(
    'OPTIONS_INVALID',
    `typeorm-transactional does not work on a DataSource of TenancyModule. ${SWAP}`,
  );
}

/** Makes `addTransactionalDataSource()` throw for a data source, and for all that derive from it. */
export function refuseTypeormTransactional(dataSource: DataSource): void {
  Object.defineProperty(dataSource, REGISTERED_AS, {
    get: () => undefined,
    set(this: DataSource) {
      // The package has registered and patched this object by now. If the app catches the error,
      // the routed methods must be back, and the package's transactions must fail.
      for (const patched of ['query', 'createQueryBuilder']) Reflect.deleteProperty(this, patched);
      this.transaction = () => Promise.reject(refusal());
      throw refusal();
    },
  });
}

/** Warns if the package is active. It may serve a plain DataSource, which no repository here joins. */
export function warnOfTypeormTransactional(source: string): void {
  const probe = Object.assign(Object.create(Repository.prototype) as object, { manager: null });
  if (!(KEPT_MANAGER in probe)) return;
  new Logger('Tenancy').warn(
    `typeorm-transactional is set up, but its transactions do not cover the data source "${source}": a rollback will not undo what is written there. ${SWAP}`,
  );
}
