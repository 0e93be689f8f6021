import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT } from "./support/shell.ts";

const BASE = ["ffi", "plan", "base", "thread"];
const MAY_IMPORT = {
  ffi: [],
  plan: [],
  base: ["ffi", "plan"],
  thread: BASE,
  cli: [...BASE, "package"],
  format: BASE,
  endpoint: BASE,
  stage: BASE,
  device: BASE,
  engine: [...BASE, "endpoint", "stage"],
  rescue: [...BASE, "endpoint", "device", "format"],
  report: [...BASE, "format"],
};
MAY_IMPORT.command = Object.keys(MAY_IMPORT);

const FILES = {
  "src/plan.ts": "plan",
  "src/main.ts": "command",
  "src/worker.ts": "command",
  "package.json": "package",
};
const layerOf = (path) => FILES[path] ?? /^(ffi)\//.exec(path)?.[1] ?? /^src\/(\w+)\//.exec(path)?.[1] ?? "base";

const sources = Array.from(new Bun.Glob("{src,ffi}/**/*.ts").scanSync(ROOT), (path) => [
  path,
  readFileSync(join(ROOT, path), "utf8"),
]);

test("imports go one way", () => {
  const imports = sources.flatMap(([path, source]) =>
    Array.from(source.matchAll(/from "(\.[^"]+)"/g), ([, target]) => [path, join(dirname(path), target)]),
  );
  expect(imports.length).toBeGreaterThan(100);
  const allowed = ([from, to]) => layerOf(from) === layerOf(to) || MAY_IMPORT[layerOf(from)].includes(layerOf(to));
  expect(imports.filter((pair) => !allowed(pair))).toEqual([]);
});

test("only ffi/ binds C", () => {
  expect(
    sources
      .filter(([path, source]) => path.startsWith("src/") && source.includes('"bun:ffi"'))
      .map(([path]) => path),
  ).toEqual([]);
});

test("every exported value is used by another file", () => {
  const unused = sources.flatMap(([path, source]) => {
    const names = Array.from(
      source.matchAll(/^export (?:async )?(?:const|function\*?|class) (\w+)/gm),
      ([, name]) => name,
    );
    return names.filter(
      (name) => !sources.some(([other, text]) => other !== path && new RegExp(`\\b${name}\\b`).test(text)),
    );
  });
  // Layouts are exported for the comparison with the C headers.
  const compared = readFileSync(join(ROOT, "test/headers.test.ts"), "utf8").match(/\w+/g);
  expect(unused.filter((name) => !compared.includes(name))).toEqual([]);
});
