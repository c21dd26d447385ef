// Run in an app's folder, with the app's TypeScript: node compile.js <entry point>...
// Compiles app.ts, and checks the library's declarations but not those of other packages.
const { writeFileSync } = require('node:fs');
const ts = require('typescript');

const imports = process.argv.slice(2).map((name, i) => `export * as entry${i} from '${name}';\n`);
writeFileSync('entries.ts', imports.join(''));

const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
const { options, errors } = ts.parseJsonConfigFileContent(config, ts.sys, process.cwd());
const program = ts.createProgram(['app.ts', 'entries.ts'], options);
const problems = program
  .getSourceFiles()
  .filter(({ fileName }) => !/node_modules\/(?!nestjs-typeorm-tenancy\/dist\/)/.test(fileName))
  .flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ])
  .concat(errors, program.getOptionsDiagnostics());

program.emit(program.getSourceFile('app.ts'));
console.log(ts.formatDiagnostics(problems, ts.createCompilerHost(options)));
process.exitCode = problems.length > 0 ? 1 : 0;
