# SPDX-License-Identifier: GPL-2.0-only
#
# Each Rust object is one crate. `format` and `volume` are the same sources that Cargo builds.

obj-m := rext3.o
rext3-y := rext3_format.o rext3_volume.o rext3_bindings.o rext3_driver.o kmod/sys/helpers.o

# The crates need the compiler that Cargo.toml names, which is newer than the kernel's minimum.
rustflags-y := -Aclippy::incompatible_msrv

rext3_library = --cfg kbuild -L $(obj) --emit=metadata=$(obj)/lib$(1).rmeta
RUSTFLAGS_rext3_format.o := $(call rext3_library,rext3_format)
RUSTFLAGS_rext3_volume.o := $(call rext3_library,rext3_volume) --extern rext3_format
RUSTFLAGS_rext3_bindings.o := $(call rext3_library,rext3_bindings) --cap-lints allow
RUSTFLAGS_rext3_driver.o := -L $(obj) \
	--extern rext3_format --extern rext3_volume --extern rext3_bindings

# bindgen reads the helpers' definitions, so they have no separate prototypes.
CFLAGS_REMOVE_kmod/sys/helpers.o := -Wmissing-prototypes -Wmissing-declarations

$(obj)/rext3_format.o: $(src)/format/src/lib.rs FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/rext3_volume.o: $(src)/volume/src/lib.rs $(obj)/rext3_format.o FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/rext3_bindings.o: $(obj)/bindings_generated.rs FORCE
	+$(call if_changed_rule,rustc_o_rs)

$(obj)/rext3_driver.o: $(src)/kmod/lib.rs $(obj)/rext3_volume.o $(obj)/rext3_bindings.o FORCE
	+$(call if_changed_rule,rustc_o_rs)

# The kernel's own bindings lack JBD2 and iomap, so we make ours with its parameters. They leave
# the size types to be defined by hand.
quiet_cmd_rext3_bindgen = BINDGEN $@
      cmd_rext3_bindgen = \
	$(BINDGEN) $< $(shell grep '^--' $(srctree)/rust/bindgen_parameters) \
		--rust-target 1.68 --use-core --ctypes-prefix kernel::ffi \
		--no-layout-tests --no-derive-debug \
		--raw-line 'type __kernel_size_t = usize;' \
		--raw-line 'type __kernel_ssize_t = isize;' \
		--raw-line 'type __kernel_ptrdiff_t = isize;' \
		-o $@ -- --target=x86_64-linux-gnu \
		-Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
		-include $(srctree)/include/linux/compiler_types.h \
		-std=gnu11 -funsigned-char -fno-builtin -w \
		-D__KERNEL__ -DMODULE -D__BINDGEN__ -DKBUILD_MODNAME='"rext3"'

$(obj)/bindings_generated.rs: $(src)/kmod/sys/helpers.c FORCE
	$(call if_changed_dep,rext3_bindgen)

targets += bindings_generated.rs
clean-files += *.rmeta
