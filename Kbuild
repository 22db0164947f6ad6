# SPDX-License-Identifier: GPL-2.0-only
#
# Each Rust object is one crate. `format` and `volume` are the same sources that Cargo builds.

# A kernel or a toolchain that cannot build the driver gets one message, in place of the compiler's
# hundreds. `make clean` reads this file too, without the kernel's configuration.
ifdef CONFIG_CC_VERSION_TEXT
rext3_refuse = $(error rext3: $(1). See "Which kernels work" in install.md)
rext3_options := JBD2 FS_IOMAP BUFFER_HEAD FS_POSIX_ACL EXPORTFS $(if $(wildcard $(srctree)/lib/libcrc32c.c),LIBCRC32C,CRC32)
rext3_missing := $(strip $(foreach name,$(rext3_options),$(if $(CONFIG_$(name)),,CONFIG_$(name))))
rext3_rustc_version := $(shell $(RUSTC) --version 2>/dev/null)
rext3_bindgen_version := $(word 2,$(shell $(BINDGEN) --version workaround-for-0.69.0 2>/dev/null))

rext3_series := $(shell expr 100 \* $(VERSION) + $(PATCHLEVEL))

ifeq ($(filter 612,$(rext3_series))$(call test-ge,$(rext3_series),703),)
$(call rext3_refuse,this is Linux $(VERSION).$(PATCHLEVEL); only 6.12 and those from 7.3 on are supported)
else ifndef CONFIG_X86_64
$(call rext3_refuse,this kernel is not for x86-64; no other processor is supported)
else ifndef CONFIG_RUST
$(call rext3_refuse,this kernel was built without CONFIG_RUST)
else ifneq ($(rext3_missing),)
$(call rext3_refuse,this kernel was built without $(rext3_missing))
else ifeq ($(wildcard $(objtree)/rust/libkernel.rmeta),)
$(call rext3_refuse,these headers lack the kernel's Rust crates; install rext3-dkms or use the folder that the kernel was built in)
else ifeq ($(wildcard $(objtree)/rust/libffi.rmeta),)
$(call rext3_refuse,Linux $(KERNELVERSION) is too early a 6.12; take the latest)
else ifneq ($(call test-ge,$(CONFIG_RUSTC_VERSION),108500),y)
$(call rext3_refuse,this kernel was built with $(CONFIG_RUSTC_VERSION_TEXT); the driver needs 1.85 or later)
else ifneq ($(rext3_rustc_version),$(CONFIG_RUSTC_VERSION_TEXT))
$(call rext3_refuse,this kernel was built with $(CONFIG_RUSTC_VERSION_TEXT) but $(RUSTC) is $(or $(rext3_rustc_version),missing); name that very compiler with RUSTC=)
else ifeq ($(rext3_bindgen_version),)
$(call rext3_refuse,$(BINDGEN) is missing; name the one that built the kernel with BINDGEN=)
else ifneq ($(call test-ge,$(word 2,$(subst ., ,$(rext3_bindgen_version))),65),y)
$(call rext3_refuse,bindgen $(rext3_bindgen_version) is too old; name the one that built the kernel with BINDGEN=)
else ifeq ($(call test-gt,$(rext3_series),703),y)
$(warning rext3: the driver has not been tested on a kernel newer than 7.3)
endif
endif

include $(src)/kmod/sys/compat/probes.mk

obj-m := rext3.o
rext3-y := rext3_format.o rext3_volume.o rext3_bindings.o rext3_driver.o kmod/sys/helpers.o

ccflags-y := $(addprefix -D,$(rext3_features))
# The crates need the compiler that their Cargo.toml names, which is newer than 6.12's minimum.
rustflags-y := -Aclippy::incompatible_msrv $(addprefix --cfg=,$(rext3_features))

# Newer kernels leave rustc to name a crate after its source file.
rext3_crate = $(if $(findstring --crate-name,$(value rust_common_cmd)),,--crate-name $(1))
rext3_library = $(call rext3_crate,$(1)) --cfg kbuild -L $(obj) --emit=metadata=$(obj)/lib$(1).rmeta
RUSTFLAGS_rext3_format.o = $(call rext3_library,rext3_format)
RUSTFLAGS_rext3_volume.o = $(call rext3_library,rext3_volume) --extern rext3_format
RUSTFLAGS_rext3_bindings.o = $(call rext3_library,rext3_bindings) --cap-lints allow
RUSTFLAGS_rext3_driver.o = $(call rext3_crate,rext3_driver) -L $(obj) \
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

# The kernel's own bindings lack JBD2 and iomap, so we make ours, of what kmod/sys names. The
# kernel's parameters say which types bindgen cannot lay out, and leave the size types to be defined
# by hand.
rext3_names = $(subst $(space),|,$(sort $(shell grep -rhoP --include='*.rs' '\bc::\K\w+' $(src)/kmod/sys)))
quiet_cmd_rext3_bindgen = BINDGEN $@
      cmd_rext3_bindgen = \
	$(BINDGEN) $< $(shell grep -E '^--(opaque|blocklist)-type' $(srctree)/rust/bindgen_parameters) \
		$(foreach kind,function type var,--allowlist-$(kind) '$(rext3_names)') \
		--rust-target 1.68 --use-core --ctypes-prefix kernel::ffi \
		--no-layout-tests --no-derive-debug --no-doc-comments --formatter none \
		--raw-line 'type __kernel_size_t = usize;' \
		--raw-line 'type __kernel_ssize_t = isize;' \
		--raw-line 'type __kernel_ptrdiff_t = isize;' \
		-o $@ -- --target=x86_64-linux-gnu \
		-Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
		-include $(srctree)/include/linux/compiler_types.h \
		-std=gnu11 $(if $(CONFIG_CC_MS_EXTENSIONS),-fms-extensions) $(ccflags-y) \
		$(filter -D%,$(KBUILD_CFLAGS)) -funsigned-char -fno-builtin -w \
		-D__KERNEL__ -DMODULE -D__BINDGEN__ -DKBUILD_MODNAME='"rext3"'

$(obj)/bindings_generated.rs: $(src)/kmod/sys/helpers.c FORCE
	$(call if_changed_dep,rext3_bindgen)

targets += bindings_generated.rs
clean-files += *.rmeta
