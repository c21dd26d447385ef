// The checks that `doctor` runs on a placement: its servers, roles, policies and replicas.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Endpoint } from '../../engines/endpoint';
import { transferFor } from '../../engines/transfer/transfer-for';
import { describeError, shownError, withoutPasswords } from '../../errors';
import { ping } from '../../sessions/ping';
import { withAdminSession } from '../../provisioning/admin-session';
import { crossReferences, describeCrossing, REPAIR } from '../../provisioning/cross-references';
import { asRuntimeRole, withDirectSession } from '../../provisioning/direct-session';
import { rowFaults, rowProblems, rowWarnings } from '../../provisioning/row-check';
import { obstaclesIn, readTenantData } from '../../provisioning/tenant-data';
import { withTransferSession } from '../../provisioning/transfer-sessions';
import type { Pinned } from '../../sources/named-data-source';
import { FleetDrift } from './fleet-drift';

export const CHECKS = [
  'tenants',
  'connections',
  'roles',
  'policies',
  'extensions',
  'replicas',
  'migrations',
  'moves',
  'services',
  'leftovers',
] as const;

export interface Subject {
  dataSource: string | null;
  tenantId: string | null;
}

export interface Finding extends Subject {
  check: (typeof CHECKS)[number];
  status: 'ok' | 'warning' | 'failed';
  message?: string;
}

/** The library's own words, or an error with words to put around it. */
type Problem = string | { error: unknown; before?: string; after?: string };

function textOf(problem: Problem, describe: (error: unknown) => string): string {
  if (typeof problem === 'string') return withoutPasswords(problem);
  const { before = '', error, after = '' } = problem;
  return withoutPasswords(before + describe(error) + after);
}

const TIMEOUT_MS = 10_000;

/** Checks placements and collects the findings. It changes nothing in a database. */
export class Examination {
  readonly drift = new FleetDrift<Subject>();
  readonly #ofTenants: Finding[] = [];
  readonly #others: Finding[] = [];
  /** For a finding that quotes an error: its message without the driver's text. */
  readonly #shown = new WeakMap<Finding, string>();
  readonly #asked = new Map<string, Promise<boolean>>();

  constructor(readonly signal: AbortSignal | undefined) {}

  get findings(): Finding[] {
    return [...this.#ofTenants, ...this.#others];
  }

  /** A finding as the admin API may show it. */
  shown(finding: Finding): Finding {
    return { ...finding, message: this.#shown.get(finding) ?? finding.message };
  }

  note(
    check: Finding['check'],
    subject: Subject,
    status: Finding['status'],
    problem?: Problem,
  ): void {
    const finding = {
      check,
      ...subject,
      status,
      message: problem && textOf(problem, describeError),
    };
    if (typeof problem === 'object') this.#shown.set(finding, textOf(problem, shownError));
    (check === 'tenants' ? this.#ofTenants : this.#others).push(finding);
  }

  /** Checks a placement's primary and replicas. Resolves to whether the primary answers. */
  async reach(pinned: Pinned): Promise<boolean> {
    const { source, placement } = pinned;
    if (placement.primary.inProcess) return true;
    for (const { endpoint } of placement.replicas)
      await this.#once('replicas', pinned, endpoint, () => replicaProblems(pinned, endpoint));
    return this.#once('connections', pinned, placement.primary, () =>
      ping(source, placement.primary, TIMEOUT_MS),
    );
  }

  async examine(pinned: Pinned): Promise<void> {
    const { source, placement } = pinned;
    if (!(await this.reach(pinned))) return;
    const subject = { dataSource: source.name, tenantId: ownerOf(pinned) };
    const asAdmin = () =>
      withAdminSession(pinned, {}, ({ sql }) => sql('SELECT 1')).then(
        () => [],
        (error: unknown) => [{ before: 'As the admin role: ', error }],
      );
    if (await this.#check('connections', subject, asAdmin))
      await this.#examineAsAdmin(pinned, subject);
    const isRows = placement.isolation === 'row';
    const fitRole = await this.#check('roles', subject, async () => {
      const problems = isRows ? await rowProblems(pinned, { tables: false }) : [];
      return problems.length > 0 ? problems : grantProblems(pinned);
    });
    if (!isRows) return;
    if (!fitRole)
      return this.note('policies', subject, 'warning', 'Not checked until the role is.');
    await this.#check('policies', subject, async () => [
      ...(await rowProblems(pinned)),
      ...(await rowFaults(pinned).catch(() => [])),
    ]);
    for (const warning of await rowWarnings(pinned, true).catch(() => []))
      this.note('policies', subject, 'warning', warning);
  }

  async #examineAsAdmin(pinned: Pinned, subject: Subject): Promise<void> {
    const { source } = pinned;
    const { administration } = source.engine;
    if (pinned.placement.isolation && transferFor(String(source.options.type))) {
      const obstacles = await withTransferSession(pinned, async (session) =>
        obstaclesIn(pinned, await readTenantData(session)),
      ).catch((error: unknown) => [{ before: 'Its tables could not be listed: ', error }]);
      for (const each of obstacles)
        this.note(
          'moves',
          subject,
          'warning',
          typeof each === 'string' ? `No move or export will work. ${each}` : each,
        );
    }
    await withAdminSession(pinned, {}, async (admin) => {
      if (administration.extensionProblems)
        await this.#check('extensions', subject, async () =>
          administration.extensionProblems?.(admin),
        );
      try {
        await this.drift.add(admin, subject);
        const isRows = pinned.placement.isolation === 'row';
        const crossing = isRows && describeCrossing(await crossReferences(admin));
        if (crossing) this.note('policies', subject, 'failed', `${crossing} ${REPAIR}`);
      } catch (error) {
        const before = 'Its tables could not be checked: ';
        this.note('migrations', subject, 'warning', { before, error });
      }
    });
  }

  /** Checks and reports an endpoint only once, however many tenants share it. */
  #once(
    check: Finding['check'],
    pinned: Pinned,
    endpoint: Endpoint,
    problems: () => Promise<string[] | void>,
  ): Promise<boolean> {
    const tenantId = endpoint.tenant === undefined ? null : ownerOf(pinned);
    const subject = { dataSource: pinned.source.name, tenantId };
    const asked =
      this.#asked.get(endpoint.key) ??
      this.#check(check, subject, problems, `${endpoint.server}: `);
    this.#asked.set(endpoint.key, asked);
    return asked;
  }

  async #check(
    check: Finding['check'],
    subject: Subject,
    find: () => Promise<Problem[] | void>,
    prefix = '',
  ): Promise<boolean> {
    const problems = (await find().catch((error: unknown): Problem[] => [{ error }])) ?? [];
    const prefixed = (problem: Problem): Problem =>
      typeof problem === 'string'
        ? prefix + problem
        : { ...problem, before: prefix + (problem.before ?? '') };
    for (const problem of problems) this.note(check, subject, 'failed', prefixed(problem));
    if (problems.length === 0) this.note(check, subject, 'ok');
    return problems.length === 0;
  }
}

function ownerOf({ placement, snapshot }: Pinned): string | null {
  const shared = placement.isolation === 'row' && placement.primary.tenant === undefined;
  return shared ? null : (snapshot?.tenant.id ?? null);
}

async function replicaProblems(
  { source, placement }: Pinned,
  replica: Endpoint,
): Promise<string[]> {
  await ping(source, replica, TIMEOUT_MS);
  const monitor = source.replicas.monitorOf(placement.primary, replica);
  await monitor.checked;
  await waitWhile(() => monitor.state === 'checking' && !monitor.stopped);
  if (monitor.state === 'healthy') return [];
  if (monitor.detached) return [`It serves no reads: ${monitor.detached}.`];
  return [
    monitor.state === 'lagging'
      ? `It is ${monitor.lagMs} ms behind, which is over maxLag.`
      : 'Its position could not be read.',
  ];
}

async function waitWhile(waiting: () => boolean): Promise<void> {
  const deadline = Date.now() + TIMEOUT_MS;
  while (waiting() && Date.now() < deadline) await sleep(50);
}

/**
 * Reads one table, which shows that the placement is set up and the runtime role has its grants.
 */
async function grantProblems(pinned: Pinned): Promise<Problem[]> {
  const { source, snapshot } = pinned;
  const entity = source.dataSource.entityMetadatas.find(
    (each) => each.tableType === 'regular' && !(source.isolated && source.layout.shared.has(each)),
  );
  if (!entity || (source.isolated && !snapshot)) return [];
  try {
    await withDirectSession(pinned, asRuntimeRole(pinned), (_sql, _runner, target) =>
      target
        .createQueryBuilder(entity.target, 'probe')
        .select('1')
        .withDeleted()
        .limit(1)
        .getRawMany(),
    );
    return [];
  } catch (error) {
    return [
      {
        before: `The runtime role cannot read "${entity.tableName}": `,
        error,
        after: '. "tenancy migrate" sets up placements and grants.',
      },
    ];
  }
}
