// Refuses the package typeorm-transactional. It swaps each repository's manager for that of its own
// transaction, whatever the current tenant is, and with `patch: false` raw SQL escapes its rollback.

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

/** Throws if the package is active. No repository here would join its transactions. */
export function refuseOtherTransactions(source: string): void {
  const probe = Object.assign(Object.create(Repository.prototype) as object, { manager: null });
  if (!(KEPT_MANAGER in probe)) return;
  throw new TenancyError(
    'OPTIONS_INVALID',
    `typeorm-transactional is set up, but its transactions do not cover the data source "${source}": a rollback would not undo what is written there. ${SWAP}`,
  );
}
