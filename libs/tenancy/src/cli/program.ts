// Defines the commands and options of the CLI, runs one, and turns its outcome into an exit code.

import type { LoggerService } from '@nestjs/common';
import { Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { MESSAGE_STATES } from '../engines/outbox/rows';
import { describeError, TenancyError, withoutPasswords } from '../errors';
import { adopt } from './adopt';
import { type Action, EXIT, type Outcome } from './command';
import { doctor } from './doctor';
import { history, leftovers } from './fleet-commands';
import { generate } from './generate';
import { loadModule } from './load-module';
import { migrate, revert, status } from './migration-commands';
import { openApp } from './open-app';
import { discardMessages, listMessages, retryMessages } from './outbox-commands';
import { create, list, remove, resume, suspend, update } from './tenant-commands';
import { printable, printableJson, type Terminal, UsageError } from './terminal';
import { cleanUp, exportArchive, importArchive, move } from './transfer-commands';

interface GlobalOptions {
  module: string;
  export?: string;
  hooks?: boolean;
  json?: boolean;
}

type Perform = (action: Action<never>) => (this: Command) => Promise<void>;

const EXIT_CODES = `
Exit codes:
  0  done
  1  failed, wholly or for some tenant
  2  called wrongly; nothing was changed
  3  --check found pending migrations, or entities that need one`;

function names(value: string, earlier: string[] = []): string[] {
  const given = value.split(',').map((name) => name.trim());
  if (given.includes('')) throw new InvalidArgumentError('A name is empty.');
  return [...earlier, ...given];
}

function count(value: string): number {
  if (/^[1-9]\d{0,3}$/.test(value)) return Number(value);
  throw new InvalidArgumentError('Give a whole number from 1 to 9999.');
}

function amount(value: string): number {
  if (/^[1-9]\d{0,14}$/.test(value)) return Number(value);
  throw new InvalidArgumentError('Give a whole number above 0.');
}

function defineCommands(program: Command, perform: Perform): void {
  const add = (usage: string, description: string, action: Action<never>) =>
    program.command(usage).description(description).action(perform(action));
  const withRecord = (command: Command) =>
    command
      .option('--name <name>', 'the display name')
      .option('--description <text>', 'a note for operators')
      .option('--file <path>', 'JSON with dataSources, settings and any passwords; - is stdin');
  const withSelection = (command: Command) =>
    command
      .option('-t, --tenant <ids>', 'only these tenants, separated by commas', names)
      .option('-s, --source <names>', 'only these data sources', names)
      .option('-c, --concurrency <count>', 'how many placements at a time', count);
  const dryRun = ['--dry-run', 'show what would be done'] as const;
  const yes = ['-y, --yes', 'do not ask'] as const;

  add('list', 'list tenants', list).option('--search <text>', 'a part of an id or a name');
  withRecord(add('create <id>', 'place, migrate and seed a new tenant', create)).option(
    '--adopt',
    'take over data that is already in its placement',
  );
  withRecord(add('update <id>', 'change a tenant', update));
  add('suspend <id>', 'stop serving a tenant', suspend);
  add('resume <id>', 'serve a tenant again', resume);
  add('remove <id>', 'remove a tenant, and keep its data', remove)
    .option('--drop', 'delete its data too')
    .option(...yes);
  withSelection(add('migrate', 'run pending migrations', migrate)).option(...dryRun);
  withSelection(add('revert', 'undo a migration where it is the last', revert))
    .requiredOption('--migration <name>', 'its class name')
    .option(...dryRun)
    .option(...yes);
  withSelection(add('status', 'list pending migrations', status)).option(
    '--check',
    'exit with 3 if there are any',
  );
  const source = ['-s, --source <name>', 'the data source (default: default)'] as const;
  add('generate [path]', 'write a migration from the tables to the entities', generate)
    .option('-t, --tenant <id>', 'whose tables to compare (default: any that is up to date)')
    .option(...source)
    .option('--shared', 'compare the @SharedEntity() tables')
    .option('--check', 'write nothing, and exit with 3 if they differ')
    .option(...dryRun);
  add('adopt <id>', 'make the existing database the first tenant', adopt)
    .option(...source)
    .option('--migration <path>', 'where to write the migration that adds the tenant columns')
    .option(
      '--ignore <names>',
      'tables, views, routines and events that row tenants may do without',
    )
    .option(...dryRun);
  const withPlacement = (command: Command) =>
    command
      .addOption(
        new Option('--isolation <kind>', 'the new isolation').choices([
          'row',
          'schema',
          'database',
        ]),
      )
      .option(...source);
  withPlacement(add('move <id>', 'move a tenant to another placement while it is served', move))
    .option('--file <path>', 'JSON with dataSources and any passwords; - is stdin')
    .option('--drop-old', 'delete the old data after the switch')
    .option('--max-pause <ms>', 'how long its statements may wait (default: 1000)', amount)
    .option(...dryRun);
  add('clean-up <id>', 'finish or undo a move that was interrupted', cleanUp)
    .option('--drop-old', 'also delete the data that moves have kept')
    .option('--force', 'delete it even if its move could not find it equal to the copy')
    .option('--file <path>', 'JSON with dataSources: an old placement that had no default name');
  add('export <id>', "write a tenant's rows to an archive", exportArchive)
    .option('-o, --out <path>', 'the archive (default: <id>.jsonl.gz)')
    .option(...dryRun);
  withPlacement(withRecord(add('import <id>', 'make a new tenant from an archive', importArchive)))
    .requiredOption('--from <path>', 'the archive; - is stdin')
    .option('--rows-only', 'do without views, triggers or a collation that the new placement lacks')
    .option('--max-bytes <count>', 'the most that it may hold unpacked (default: 10 GiB)', amount)
    .option(...dryRun);
  defineOutboxCommands(program, perform);
  add(
    'doctor',
    'check connections, roles, policies, extensions, replicas, migrations, moves and leftovers',
    doctor,
  );
  add('history [id]', 'list administrative changes, newest first', history).option(
    '--limit <count>',
    'how many to list (default: 50)',
    count,
  );
  add('leftovers', 'list dropped tenants whose data some service still holds', leftovers)
    .option('--drop', "delete this service's part")
    .option('--forget <service>', 'stop waiting for a service that is retired')
    .option(...yes);
}

function defineOutboxCommands(program: Command, perform: Perform): void {
  const outbox = program
    .command('outbox')
    .description("list, retry or discard the outbox's messages");
  const add = (usage: string, description: string, action: Action<never>) =>
    outbox
      .command(usage)
      .description(description)
      .action(perform(action))
      .option('--id <ids>', 'only these messages, separated by commas', names)
      .option('-t, --tenant <id>', "only this tenant's")
      .option('-s, --source <name>', "only this data source's")
      .option('--topic <topic>', 'only those on this topic')
      .addOption(new Option('--state <state>', 'only those in this state').choices(MESSAGE_STATES));
  const all = ['--all', 'every parked message'] as const;

  add('list', 'count messages, and list the oldest', listMessages)
    .option('--limit <count>', 'how many to list (default: 50)', count)
    .option('--payloads', 'show their payloads too');
  add('retry', 'make parked messages due now', retryMessages).option(...all);
  add('discard', 'delete parked messages', discardMessages)
    .option(...all)
    .option('-y, --yes', 'do not ask');
}

/** A logger for warnings and errors only. It omits a failure to boot, which Nest also throws. */
function loggerOn(terminal: Terminal): LoggerService {
  const note = (message: unknown, ...rest: unknown[]) => {
    if (rest.at(-1) !== 'ExceptionHandler') terminal.note(describeError(message));
  };
  return { log: () => undefined, warn: note, error: note, fatal: note };
}

async function execute(
  command: Command,
  action: Action<never>,
  terminal: Terminal,
): Promise<Outcome> {
  const options = command.optsWithGlobals<GlobalOptions>();
  const module = await loadModule(options.module, options.export);
  const app = await openApp(module, options.hooks === true, loggerOn(terminal));
  try {
    const { runtime } = app;
    return await action({
      runtime,
      terminal,
      options: options as never,
      id: command.args[0] ?? '',
    });
  } finally {
    // A failure to close does not change the command's outcome.
    await app.close().catch((error: unknown) => terminal.note(describeError(error)));
  }
}

/** Resolves to the exit code. */
export async function run(argv: string[], terminal: Terminal): Promise<number> {
  const json = argv.includes('--json');
  let exitCode: number = EXIT.ok;
  const program = new Command('tenancy')
    .description('Manages the tenants of a NestJS app.')
    .addOption(
      new Option('-m, --module <path>', "the app's root module or main file, as .js or .ts")
        .env('TENANCY_MODULE')
        .default('dist/app.module.js'),
    )
    .option('--export <name>', 'which export it is (default: AppModule)')
    .option('--hooks', "run the app's lifecycle hooks, which start its jobs and consumers")
    .option('--json', 'print one JSON value on stdout')
    .addHelpText('after', EXIT_CODES)
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({
      writeOut: (text) => terminal.result(text),
      outputError: (text) => terminal.note(text.trimEnd()),
    })
    .exitOverride();
  defineCommands(
    program,
    (action) =>
      async function () {
        const outcome = await execute(this, action, terminal);
        terminal.result(json ? printableJson(outcome.data) : printable(outcome.text));
        exitCode = outcome.exitCode ?? EXIT.ok;
      },
  );
  try {
    await program.parseAsync(argv);
    return exitCode;
  } catch (error) {
    const byParser = error instanceof CommanderError;
    if (byParser && error.exitCode === 0) return EXIT.ok;
    const misused = byParser || error instanceof UsageError;
    const code = error instanceof TenancyError ? error.code : misused ? 'USAGE' : 'FAILED';
    const message = printable(withoutPasswords(describeError(error)));
    if (json) terminal.result(printableJson({ error: { code, message } }));
    if (!byParser) terminal.note(message);
    return misused ? EXIT.usage : EXIT.failed;
  }
}
