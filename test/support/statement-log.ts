/** A TypeORM logger that keeps each statement. */
export function statementLog() {
  const statements: string[] = [];
  const ignore = () => undefined;
  const logger = {
    logQuery: (sql: string) => void statements.push(sql),
    logQueryError: ignore,
    logQuerySlow: ignore,
    logSchemaBuild: ignore,
    logMigration: ignore,
    log: ignore,
  };
  return { statements, logger };
}
