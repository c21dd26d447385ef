import { Injectable } from '@nestjs/common';
import { ForEachTenant, TenantContext } from 'nestjs-typeorm-tenancy';
import { doctor } from '../../libs/tenancy/src/cli/doctor';
import { AddStars, CreateNotes } from '../provisioning/schema';
import { newWorld, start } from '../provisioning/world';
import { command } from '../support/command';
import { describeWith } from '../support/servers';

@Injectable()
class Jobs {
  readonly ran: string[] = [];
  constructor(private readonly context: TenantContext) {}

  @ForEachTenant() async everywhere() {
    this.ran.push(await Promise.resolve(this.context.require().id));
  }

  @ForEachTenant({ once: true }) async once() {
    this.ran.push(await Promise.resolve(this.context.require().id));
  }
}

describeWith('postgres', 'a tenant whose secret cannot be read', () => {
  /** The first and the last tenant have lost their secrets. */
  async function fleet() {
    const world = await newWorld('postgres', 'schema');
    const withTable = await world.withTable();
    const [first, fine, last] = ['a', 'b', 'c'].map(world.id) as [string, string, string];
    const resolveSecret = () => world.box.role.password;
    const { manager, close } = await start(withTable({}, { resolveSecret }));
    await manager.create({ id: fine });
    for (const id of [first, last])
      await manager.create({ id, dataSources: { default: { password: 'secret:db' } } });
    await close();
    const source = world.source({ migrations: [CreateNotes, AddStars], migrationsRun: false });
    const options = withTable(
      { dataSources: { default: source } },
      { resolveSecret: () => Promise.reject(new Error('The vault is sealed')) },
    );
    return { first, fine, last, options };
  }

  it('fails in a run of migrations, which the others get', async () => {
    const { first, fine, last, options } = await fleet();
    const { migrator } = await start(options);
    expect(await migrator.run()).toMatchObject([
      { tenantId: first, status: 'failed', error: expect.stringContaining(first) },
      { tenantId: fine, status: 'migrated' },
      { tenantId: last, status: 'failed' },
    ]);
    expect(await migrator.diff()).toMatchObject({ up: expect.any(Array) });
  });

  it.each(['everywhere', 'once'] as const)('fails in a job that runs %s', async (job) => {
    const { first, fine, last, options } = await fleet();
    const jobs = (await start(options, { providers: [Jobs] })).app.get(Jobs);
    await expect(jobs[job]()).rejects.toThrow(`failed for 2 of 3 tenants: ${first}, ${last}`);
    expect(jobs.ran).toEqual([fine]);
  });

  it("fails doctor's check", async () => {
    const { first, last, options } = await fleet();
    const { data } = await command(doctor, '', {}, options);
    const { findings } = data as { findings: { check: string; status: string }[] };
    expect(
      findings.filter(({ check, status }) => check === 'tenants' && status === 'failed'),
    ).toMatchObject([{ tenantId: first }, { tenantId: last }]);
  });
});
