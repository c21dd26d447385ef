import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { runInThisContext } from 'node:vm';
import { ModuleKind, ScriptTarget, transpileModule } from 'typescript';

/** Runs the `ts` block of a page whose first line is `// <name>`, and returns its exports. */
export function docExample<Exports>(page: string, name: string): Exports {
  const text = readFileSync(join(__dirname, '../../docs', page), 'utf8');
  const code = text.split(`\`\`\`ts\n// ${name}\n`)[1]?.split('```')[0];
  if (!code) throw new Error(`${page} has no example named ${name}.`);
  const compilerOptions = {
    module: ModuleKind.CommonJS,
    target: ScriptTarget.ES2023,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  const { outputText } = transpileModule(code, { compilerOptions });
  const exports = {};
  // Jest gives each suite its own `Reflect` and `process`.
  runInThisContext(`(exports, require, Reflect, process) => {${outputText}\n}`)(
    exports,
    require,
    Reflect,
    process,
  );
  return exports as Exports;
}
