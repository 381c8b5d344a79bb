#!/usr/bin/env -S node --
// The "--" keeps Node from reading options such as --env-file out of the remote command.
require("../dist/launch.cjs");
