import { expect, test } from "bun:test";
import * as requests from "../ffi/requests.ts";
import { needing } from "./support/needs.ts";
import { must, put } from "./support/shell.ts";

needing(["cc"], "the numbers of calls and requests", () => {
  test("are those of the C headers", () => {
    const checks = Object.entries(requests).map(
      ([name, value]) => `_Static_assert(${name} == ${value}, "${name}");`,
    );
    expect(checks.length).toBeGreaterThan(0);
    put("check.c", ["#include <linux/fs.h>", "#include <sys/syscall.h>", ...checks].join("\n"));
    must("cc -fsyntax-only check.c");
  });
});
