import { bindToContext, currentContext } from './context';
import { logFailure } from './error-log';

type Hook = () => unknown;
type Outcome = 'commit' | 'rollback';

/** The outcome is settled by now, so a hook's failure is logged and changes nothing. */
async function runHook(hook: Hook, outcome: Outcome): Promise<void> {
  try {
    await hook();
  } catch (error) {
    logFailure(`A hook after ${outcome} failed`, error);
  }
}

/** What waits for the end of one transaction or savepoint. */
export class CompletionHooks {
  #hooks: { on: Outcome; hook: Hook }[] = [];
  #outcome: Outcome | undefined;

  constructor(private readonly parent?: CompletionHooks) {}

  add(on: Outcome, hook: Hook): void {
    if (this.#outcome === undefined) this.#hooks.push({ on, hook });
    else if (this.#outcome === 'commit' && this.parent) this.parent.add(on, hook);
    else if (this.#outcome === on) void runHook(hook, on);
  }

  async settle(outcome: Outcome): Promise<void> {
    this.#outcome = outcome;
    for (const { on, hook } of this.#hooks.splice(0)) {
      // A released savepoint is not a commit yet.
      if (outcome === 'commit' && this.parent) this.parent.add(on, hook);
      else if (on === outcome) await runHook(hook, on);
    }
  }
}

function register(on: Outcome, hook: Hook): void {
  const context = currentContext();
  if (context?.hooks) {
    context.hooks.add(
      on,
      bindToContext({ ...context, transaction: undefined, hooks: undefined }, hook),
    );
  } else if (on === 'commit') void runHook(hook, on);
}

/** Runs `hook` as the current tenant once the transaction has committed; with none open, now. */
export function afterCommit(hook: () => unknown): void {
  register('commit', hook);
}

/** Runs `hook` as the current tenant if the transaction rolls back; with none open, never. */
export function afterRollback(hook: () => unknown): void {
  register('rollback', hook);
}
