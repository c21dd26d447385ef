import { callInRoute } from '../context/lazy-results';
import { routeDecorator, type RouteDecorator } from '../context/method-wrapper';
import type { Route } from '../context/context';
import { TenancyError } from '../errors';
import { isThenable } from '../maybe-promise';
import { type IsolationLevel, Transaction } from './transaction';

const PROPAGATIONS = ['required', 'requiresNew', 'nested', 'mandatory', 'none'] as const;

export type Propagation = (typeof PROPAGATIONS)[number];

export interface TransactionalOptions {
  /** Default: `required`. */
  propagation?: Propagation;
  /** Default: the source's `isolationLevel`, or else the database's. */
  isolationLevel?: IsolationLevel;
}

/** A method that fails after writing must not commit half its work, even if its caller catches. */
function join(transaction: Transaction, route: Route, work: () => unknown): unknown {
  const writesBefore = transaction.writes;
  const doom = (cause: unknown): never => {
    if (transaction.writes > writesBefore) transaction.doomedBy ??= { cause };
    throw cause;
  };
  const result = callInRoute(route, work);
  return isThenable(result) ? result.then(undefined, doom) : result;
}

function propagate(
  { propagation, isolationLevel }: TransactionalOptions,
  route: Route,
  work: () => unknown,
): unknown {
  const outer = route.transaction instanceof Transaction ? route.transaction : undefined;
  if (propagation === 'none')
    return callInRoute({ ...route, transaction: undefined, hooks: undefined }, work);
  if (propagation === 'mandatory' && outer?.source !== route.source) {
    throw new TenancyError(
      'TRANSACTION_CONFLICT',
      `${route.caller} has propagation 'mandatory', but no transaction is open on the data source "${route.source}". Call it from a @Transactional() method.`,
    );
  }
  if (!outer || propagation === 'requiresNew')
    return Transaction.start(route, isolationLevel).around(route, work);

  // On another source it may read; a write there is refused, since it could not roll back with this.
  if (outer.source !== route.source) return callInRoute(route, work);
  if (propagation === 'nested') return outer.nested(isolationLevel, route).around(route, work);
  outer.requireLevel(isolationLevel, route.caller);
  return join(outer, route, work);
}

/** Runs the method in a transaction on the current source, which injected repositories join. */
export function Transactional(options: TransactionalOptions = {}): RouteDecorator {
  const { propagation = 'required' } = options;
  if (!PROPAGATIONS.includes(propagation)) {
    throw new TenancyError(
      'OPTIONS_INVALID',
      `@Transactional(): propagation must be one of: ${PROPAGATIONS.join(', ')}.`,
    );
  }
  return routeDecorator({
    transaction: {
      joins: propagation !== 'requiresNew' && propagation !== 'none',
      around: (route, work) => propagate(options, route, work),
    },
  });
}
