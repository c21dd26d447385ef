import { DataSource } from 'typeorm';
import { parseUrl } from '../../libs/tenancy/src/engines/connection-url';
import { describeWith, type Engine, sharedCluster } from '../support/servers';

async function ask(engine: Engine, parameters: string, sql: string): Promise<unknown> {
  const { host, port, address, dialect } = sharedCluster(engine).primary;
  const scheme = engine === 'postgres' ? 'postgresql' : 'mysql';
  const login = `user=${dialect.superuser}&password=${address.password}`;
  const url = `jdbc:${scheme}://${host}:${port}/${dialect.defaultDatabase}?${login}&${parameters}`;
  const dataSource = new DataSource({ type: engine, ...parseUrl(engine, url, 'url') });
  await dataSource.initialize();
  return dataSource.query(sql).finally(() => dataSource.destroy());
}

describeWith('postgres', 'A JDBC URL on PostgreSQL', () => {
  it('sets the search path, the time zone and other options', async () => {
    const parameters = 'currentSchema="A b",Two&TimeZone=Asia/Tokyo&options=-c%20work_mem=9MB';
    const sql = `SELECT current_setting('search_path') AS path,
      current_setting('TimeZone') AS zone, current_setting('work_mem') AS memory`;
    expect(await ask('postgres', parameters, sql)).toEqual([
      { path: '"A b","two"', zone: 'Asia/Tokyo', memory: '9MB' },
    ]);
  });

  it('does not fall back to plain text', async () => {
    await expect(ask('postgres', 'sslmode=require', 'SELECT 1')).rejects.toThrow(/support SSL/);
  });
});

describeWith('mariadb', 'A JDBC URL on MariaDB', () => {
  it('sets the encoding and the time zone', async () => {
    const parameters = 'useSSL=false&serverTimezone=Asia/Shanghai&characterEncoding=UTF-8';
    const sql = `SELECT @@character_set_client AS charset, TIMESTAMP '2024-01-01 08:00:00' AS time`;
    expect(await ask('mariadb', parameters, sql)).toEqual([
      { charset: 'utf8mb4', time: new Date('2024-01-01T00:00:00Z') },
    ]);
  });

  it('does not fall back to plain text', async () => {
    await expect(ask('mariadb', 'useSSL=true', 'SELECT 1')).rejects.toThrow(/secure|certificate/);
  });
});
